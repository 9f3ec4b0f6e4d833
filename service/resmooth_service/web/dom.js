// Elements are built from text nodes, never from markup, so a name or message stays text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

export const button = (onclick, ...children) =>
  element("button", { type: "button", onclick }, ...children);

// Leaves equal text alone, so that screen readers do not repeat it and a selection survives.
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function inWords(key) {
  const words = key.replaceAll("_", " ");
  return words[0].toUpperCase() + words.slice(1);
}

export function describeBytes(size) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(size, 1)) / 3));
  return `${Number((size / 1000 ** power).toPrecision(3))} ${["bytes", "kB", "MB", "GB", "TB"][power]}`;
}
