// Builds elements. A string among the children always becomes text, never markup.

/** @typedef {Node | string} Child */

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * @param {string} id
 * @returns {HTMLInputElement}
 */
export function input(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * @param {string} namespace
 * @returns {(tag: string, attributes: Record<string, string | number>, ...children: Child[]) => Element}
 */
function builder(namespace) {
  return (tag, attributes, ...children) => {
    const element = document.createElementNS(namespace, tag);
    Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
    element.append(...children);
    return element;
  };
}

export const html = builder("http://www.w3.org/1999/xhtml");
export const svg = builder("http://www.w3.org/2000/svg");

/**
 * Leaves a panel alone if nothing has changed, so that its text can be selected.
 * @param {string} id
 * @param {Element[]} children
 */
export function show(id, children) {
  const panel = byId(id);
  const isSame = (/** @type {Element} */ child, /** @type {number} */ index) =>
    child.isEqualNode(panel.children[index]);
  if (children.length !== panel.children.length || !children.every(isSame)) {
    panel.replaceChildren(...children);
  }
}

/**
 * @param {string} text
 * @param {number} limit
 * @returns {string}
 */
export function clip(text, limit) {
  const characters = [...text.slice(0, 2 * limit + 2)];
  return characters.length > limit ? `${characters.slice(0, limit - 1).join("")}…` : text;
}
