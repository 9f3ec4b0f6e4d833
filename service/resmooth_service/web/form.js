// The job form. Its further options come from the process's own description.

import { call, isUnfinished, pause } from "./api.js";
import { button, byId, element, setText } from "./dom.js";
import { refreshJobs } from "./jobs.js";
import { browseFor } from "./picker.js";
import { showSummary } from "./summary.js";

const form = byId("job-form");
const ON_THE_FORM = ["version", "analysis", "increments", "forecast", "gamma", "tau", "gain", "format"];
let submission = null;
let edits = 0;

export async function prepareForm() {
  const { inputs } = await call("processes/smooth");
  const further = Object.entries(inputs).filter(([name]) => !ON_THE_FORM.includes(name));
  byId("more-fields").replaceChildren(...further.flatMap(([name, input]) => field(name, input)));
}

function field(name, { title, description, schema }) {
  const id = `option-${name}`;
  const choices = schema.type === "boolean" ? [true, false] : schema.enum;
  const control = element(choices ? "select" : "input", { id, name });
  const words = (choice) => ({ true: "yes", false: "no" })[choice] ?? choice;
  if (choices) {
    const usual = "default" in schema ? `Default (${words(schema.default)})` : "Default";
    control.append(new Option(usual, ""), ...choices.map((one) => new Option(words(one), one)));
    control.dataset.boolean = schema.type === "boolean";
  }
  control.setAttribute("aria-describedby", `${id}-hint`);
  const isSource = schema.anyOf?.some((choice) => choice.properties?.path);
  const browse = isSource && button(() => browseFor(control), "Browse");
  if (browse) browse.ariaLabel = `Browse for ${title.toLowerCase()}`;
  return [
    element("label", { htmlFor: id }, title),
    element("div", { className: "row" }, control, browse),
    element("p", { id: `${id}-hint`, className: "hint" }, description),
  ];
}

// Values stay text, as on the command line: the job model reads them, and says what is wrong.
function readInputs() {
  const { _partner, _partner_source, _decay, _decay_value, ...rest } = Object.fromEntries(new FormData(form));
  const typed = { ...rest, [_partner]: _partner_source, [_decay]: _decay_value };
  const inputs = {};
  for (const [name, untrimmed] of Object.entries(typed)) {
    const text = untrimmed.trim();
    if (text) inputs[name] = form.elements[name]?.dataset.boolean === "true" ? text === "true" : readValue(name, text);
  }
  return inputs;
}

function readValue(name, text) {
  if (!text.startsWith("{")) return text;
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`${name}: this starts like a JSON object, and is not one (${error.message}).`);
  }
}

async function submit(process, inputs) {
  // The key lasts until the form changes or the job is accepted, so a double click makes one job.
  submission ??= crypto.getRandomValues(new Uint32Array(4)).join("-");
  const headers = { "Idempotency-Key": `${process}-${submission}` };
  const job = await call(`processes/${process}/execution`, { method: "POST", body: { inputs }, headers });
  setTimeout(() => (submission = null), 500);
  return job;
}

async function check(inputs) {
  const [box, before] = [byId("check"), ++edits];
  let job = await submit("inspect", inputs);
  while (isUnfinished(job) && edits === before) {
    setText(box, `Checking. ${job.message}`);
    await pause(400);
    job = await call(`jobs/${job.jobID}`);
  }
  const summary = edits === before && (await call(`jobs/${job.jobID}/summary`));
  if (edits === before) box.replaceChildren(element("h3", {}, "What would be smoothed"), showSummary(summary));
}

form.onsubmit = async (event) => {
  event.preventDefault();
  byId("form-error").textContent = "";
  try {
    if (event.submitter.value === "inspect") return await check(readInputs());
    await submit("smooth", readInputs());
    await refreshJobs();
    byId("jobs-title").focus();
  } catch (error) {
    byId("check").replaceChildren();
    byId("form-error").textContent = error.message;
  }
};

// A check describes the form as it was, and must not seem to vouch for what it says now.
form.oninput = form.onreset = () => {
  edits += 1;
  submission = null;
  byId("check").replaceChildren();
  byId("form-error").textContent = "";
};

for (const browse of form.querySelectorAll("[data-browse]")) {
  browse.onclick = () => browseFor(byId(browse.dataset.browse));
}
