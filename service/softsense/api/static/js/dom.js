// Making elements. A string always becomes a text node, so that nobody's words are read as markup.

/** `el("p.note", {title}, "text", child)`. Children that are null, false or empty are left out. */
export function el(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value === true) node.setAttribute(name, "");
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter(Boolean);

export const button = (text, onclick, attributes = {}) =>
  el("button", { type: "button", onclick, ...attributes }, text);

export const panel = (title, ...children) =>
  el("section.panel", { "aria-label": title }, el("h2", title), children);

export const heads = (...titles) =>
  el(
    "thead",
    el(
      "tr",
      titles.map((title) => el("th", { scope: "col" }, title)),
    ),
  );

/** Leaves the node alone if it would look the same, which keeps selections and screen readers calm. */
export function fill(node, ...children) {
  const next = node.cloneNode();
  next.append(...present(children));
  if (!next.isEqualNode(node)) node.replaceChildren(...next.childNodes);
}

/** Make `nodes` the children of `parent`, and keep the keyboard's place among them. */
export function arrange(parent, nodes) {
  const now = parent.children;
  if (now.length === nodes.length && nodes.every((node, at) => node === now[at])) return;
  const focused = document.activeElement;
  parent.replaceChildren(...nodes);
  if (parent.contains(focused)) focused.focus({ preventScroll: true });
}

/** A long name may break after an underscore. */
export const breakable = (name) => name.split(/(?<=_)/).flatMap((part) => [part, el("wbr")]);
