// The job list. Cards are updated in place, so that focus and open sections survive a refresh.

import { call, hasNextPage, isUnfinished } from "./api.js";
import { button, byId, describeBytes, element, inWords, setText } from "./dom.js";
import { showSummary, showValue } from "./summary.js";

const PAGE = 10;
const STATUS = { accepted: "Waiting", running: "Running", successful: "Done", failed: "Failed", dismissed: "Removed" };
const cards = new Map();
let query = null;
let timer = null;
let latest = 0;

export async function watchJobs() {
  const { processes } = await call("processes");
  // A check's answer appears under the form, and would only crowd this list.
  const listed = processes.map((process) => process.id).filter((id) => id !== "inspect");
  query = { processID: listed.join(), limit: PAGE };
  await refreshJobs();
}

export function forgetJobs() {
  clearTimeout(timer);
  query = null;
  latest += 1;
  cards.clear();
  byId("jobs").replaceChildren();
}

export async function refreshJobs() {
  if (!query) return;
  const asked = ++latest;
  let busy = true;
  try {
    const page = await call(`jobs?${new URLSearchParams(query)}`);
    if (asked !== latest) return;
    showJobs(page);
    busy = page.jobs.some(isUnfinished);
    setText(byId("jobs-error"), "");
  } catch (error) {
    if (asked !== latest) return;
    setText(byId("jobs-error"), error.message);
  }
  clearTimeout(timer);
  timer = setTimeout(refreshJobs, busy ? 1000 : 10000);
}

function showJobs(page) {
  const list = byId("jobs");
  page.jobs.forEach((job, position) => {
    if (!cards.has(job.jobID)) cards.set(job.jobID, new Card(job));
    const card = cards.get(job.jobID);
    if (list.children[position] !== card.root) list.insertBefore(card.root, list.children[position] ?? null);
    card.update(job);
  });
  while (list.children.length > page.jobs.length) list.lastChild.remove();
  byId("no-jobs").hidden = page.jobs.length > 0;
  byId("older").hidden = !hasNextPage(page);
}

class Card {
  constructor(job) {
    this.path = `jobs/${job.jobID}`;
    this.resultsPath = `${this.path}/results?response=document`;
    this.title = element("h3", { tabIndex: -1 }, inWords(job.processID));
    this.badge = element("span", { role: "status" });
    this.bar = element("progress", { max: 100, ariaLabel: "Progress" });
    this.message = element("p");
    this.warnings = element("div");
    this.actions = element("div", { className: "actions" });
    this.error = element("p", { className: "error", role: "alert" });
    this.body = element("div");
    const when = `${new Date(job.created).toLocaleString()} · ${job.jobID.slice(0, 8)}`;
    this.root = element(
      "li",
      {},
      element("div", { className: "heading" }, this.title, this.badge),
      element("p", { className: "hint" }, when),
      ...[this.bar, this.message, this.warnings, this.error, this.actions],
      element("details", {}, element("summary", {}, "Details"), this.body),
    );
  }

  update(job) {
    const kept = job.status === "successful" && `Kept until ${new Date(job.expires).toLocaleString()}`;
    setText(this.message, kept || job.message);
    this.bar.value = job.progress;
    if (job.status === this.status) return;
    this.status = job.status;
    this.badge.className = `badge ${job.status}`;
    this.badge.textContent = STATUS[job.status];
    this.message.className = job.status === "failed" ? "error" : "";
    this.bar.hidden = !isUnfinished(job);
    // If this fails, the next refresh tries again.
    this.attempt(() => this.load(job)).then((loaded) => loaded || (this.status = null));
  }

  async attempt(action) {
    try {
      await action();
      this.error.textContent = "";
      return true;
    } catch (error) {
      this.error.textContent = error.message;
      return false;
    }
  }

  async load(job) {
    const { metadata } = await call(`${this.path}?log=true&request=true`);
    const done = job.status === "successful";
    const { warnings = [], ...summary } = done ? await call(`${this.path}/summary`) : {};
    const results = done ? await call(this.resultsPath) : {};
    if (job.status !== this.status) return;

    const inputs = metadata.request.ids;
    const subject = inputs.analysis?.path ?? inputs.analysis ?? inputs.name;
    this.title.textContent = inWords(job.processID) + (subject ? `: ${[subject].flat()[0]}` : "");
    this.warnings.replaceChildren(showSummary({ warnings }));
    const hadFocus = this.actions.contains(document.activeElement);
    this.actions.replaceChildren(...this.downloads(results), ...this.report(job, inputs), ...this.dismissal(job));
    if (hadFocus) (this.actions.firstChild ?? this.title).focus();
    const log = metadata.log.map(([time, text]) => element("li", {}, `${new Date(time).toLocaleTimeString()} ${text}`));
    this.body.replaceChildren(
      ...(done ? [element("h4", {}, "Summary"), showValue(summary)] : []),
      ...[element("h4", {}, "Inputs"), showValue(inputs)],
      ...[element("h4", {}, "Log"), element("ol", { className: "log" }, ...log)],
    );
  }

  // Every output that is a file gets a button, whichever process made it.
  downloads(results) {
    const linkOf = (output) => output.value ?? output;
    const files = Object.keys(results).filter((id) => "file:size" in linkOf(results[id]));
    return files.map((id) => {
      const file = linkOf(results[id]);
      // The link is fetched again, as the one from when the card was drawn may have expired.
      const download = async () => {
        const { href } = linkOf((await call(this.resultsPath))[id]);
        element("a", { href, download: file.title }).click();
      };
      const label = `Download ${file.title} (${describeBytes(file["file:size"])})`;
      return Object.assign(button(() => this.attempt(download), label), { className: "primary" });
    });
  }

  // The report is a job of its own, with the same inputs, and appears above this one.
  report(job, { format, ...inputs }) {
    if (job.processID !== "smooth" || job.status !== "successful") return [];
    const ask = async () => {
      const headers = { "Idempotency-Key": `report-${job.jobID}-${Math.floor(Date.now() / 10000)}` };
      await call("processes/report/execution", { method: "POST", body: { inputs }, headers });
      await refreshJobs();
    };
    return [button(() => this.attempt(ask), "Make a report")];
  }

  dismissal(job) {
    if (job.status === "dismissed" || job.status === "failed") return [];
    const dismiss = async () => {
      if (!isUnfinished(job) && !confirm("Delete this result from the service?")) return;
      await call(this.path, { method: "DELETE" });
      await refreshJobs();
    };
    return [button(() => this.attempt(dismiss), isUnfinished(job) ? "Cancel" : "Delete")];
  }
}

byId("older").onclick = () => {
  query.limit += PAGE;
  refreshJobs();
};
