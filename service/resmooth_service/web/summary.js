// Shows any process's summary: warnings first, then its facts, with nested ones folded away.

import { describeBytes, element, inWords } from "./dom.js";

const isNested = (value) => value !== null && typeof value === "object";
const isEmpty = (value) => value === null || (isNested(value) && !Object.keys(value).length);
// The keys under these are the archive's or the user's own names, and are shown as they are.
const NAMED = new Set(["variables", "left_out", "grid", "bounds", "gamma", "tau", "select"]);

export function showSummary({ warnings = [], ...facts }) {
  const notices = warnings.map((text) => element("p", { className: "warning" }, `Warning: ${text}`));
  return element("div", { className: "summary" }, ...notices, showValue(facts));
}

export function showValue(value, key = "") {
  if (typeof value === "number" && key.endsWith("_bytes")) return describeBytes(value);
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (!isNested(value)) return String(value);
  if (Array.isArray(value)) {
    if (!value.some(isNested)) return value.map(String).join(key === "notes" ? "\n" : ", ");
    return element("div", {}, ...value.map((item) => showValue(item)));
  }
  const list = element("div", { className: "facts" });
  for (const [name, item] of Object.entries(value)) {
    if (isEmpty(item)) continue;
    const label = NAMED.has(key) ? name : inWords(name.replace(/_bytes$/, ""));
    const shown = showValue(item, name);
    if (typeof shown === "string") {
      list.append(element("dl", {}, element("dt", {}, label), element("dd", {}, shown)));
    } else {
      const open = [key, name].includes("variables") || name === "left_out";
      list.append(element("details", { open }, element("summary", {}, label), shown));
    }
  }
  return list;
}
