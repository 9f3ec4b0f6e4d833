.PHONY: serve test-faults benchmark-service

$(READY)-service: pyproject.toml | $(BIN)/uv
	$(call install,'.[service]')
	touch $(READY) $@

resmooth-demo/smoothed: | $(READY)
	$(BIN)/resmooth demo resmooth-demo

# The demo's archive, with results and tokens kept in resmooth-state/.
serve: $(READY)-service | resmooth-demo/smoothed
	$(BIN)/resmooth serve --data resmooth-demo --state resmooth-state $(ARGS)

# Too slow for `make test`, which does not collect this file.
test-faults: $(READY)-test
	$(BIN)/python -m pytest -s tests/service/faults.py

benchmark-service: $(READY)-test
	$(BIN)/python benchmarks/service_load.py $(ARGS)
