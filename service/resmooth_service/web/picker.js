// The dialog that picks a source from the data folder.

import { call, hasNextPage } from "./api.js";
import { button, byId, describeBytes, element } from "./dom.js";

let target = null;
let folder = "";
let latest = 0;

export function browseFor(input) {
  target = input;
  byId("picker").showModal();
  open("");
}

function choose(path) {
  const names = target.value.match(/#[^/#]*$/)?.[0] ?? "";
  // A final # keeps one in the file's own name from being read as the start of the variables.
  target.value = (path || ".") + (names || (path.includes("#") ? "#" : ""));
  target.dispatchEvent(new Event("input", { bubbles: true }));
  byId("picker").close();
  target.focus();
}

async function open(path, offset = 0) {
  const asked = ++latest;
  try {
    const page = await call(`files?${new URLSearchParams({ path, offset })}`);
    if (asked === latest) show(page, offset);
  } catch (error) {
    byId("picker-error").textContent = error.message;
  }
}

function show(page, offset) {
  folder = page.path;
  const parts = folder ? folder.split("/") : [];
  byId("picker-error").textContent = "";
  byId("crumbs").replaceChildren(
    button(() => open(""), "data"),
    ...parts.flatMap((part, at) => ["/", button(() => open(parts.slice(0, at + 1).join("/")), part)]),
  );
  const rows = page.entries.map(row);
  if (!offset) byId("entries").replaceChildren();
  byId("entries").append(...rows);
  if (!page.total) byId("entries").append(element("li", { className: "hint" }, "This folder is empty."));
  byId("picker-more").hidden = !hasNextPage(page);
  byId("picker-more").onclick = () => open(folder, byId("entries").children.length);
  (rows[0]?.firstChild ?? byId("picker-use")).focus();
}

function row(entry) {
  const isFolder = entry.kind === "folder";
  const note = { folder: "folder", zarr: "Zarr store" }[entry.kind] ?? describeBytes(entry.size);
  const pick = button(
    () => (isFolder ? open(entry.path) : choose(entry.path)),
    element("span", {}, entry.name + (isFolder ? "/" : "")),
    element("span", { className: "hint" }, note),
  );
  return element("li", {}, pick);
}

byId("picker-use").onclick = () => choose(folder);
byId("picker-close").onclick = () => byId("picker").close();
