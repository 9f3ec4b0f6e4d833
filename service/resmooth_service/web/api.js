// Calls to the service. Paths are relative to the page, so that a proxy's prefix is kept.

const KEY = `resmooth-token ${location.pathname}`;

export const session = {
  get token() {
    return sessionStorage.getItem(KEY);
  },
  set token(value) {
    value === null ? sessionStorage.removeItem(KEY) : sessionStorage.setItem(KEY, value);
  },
  onRefused: () => {},
};

export async function call(path, { method = "GET", body, headers = {} } = {}) {
  let response;
  try {
    response = await fetch(path, {
      method,
      // Not Authorization, which a proxy's own sign-in may be using.
      headers: { "PRIVATE-TOKEN": session.token, "Content-Type": "application/json", ...headers },
      body: body && JSON.stringify(body),
    });
  } catch {
    throw new Error("The service is not answering. Accepted jobs are safe.");
  }
  const answer = await response.json().catch(() => ({}));
  if (response.ok) return answer;
  const message = answer.detail ?? `The service answered with status ${response.status}.`;
  if (response.status === 401) session.onRefused(message);
  throw new Error(message);
}

export const isUnfinished = (job) => job.status === "accepted" || job.status === "running";
export const hasNextPage = (page) => page.links.some((link) => link.rel === "next");
export const pause = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));
