// Brings the page up to date in place, so that a selection or the focus outlasts a poll.
// Selected text is left as it is for this long, to give time to copy it.
const HOLD_MILLISECONDS = 30000;

let selectedAt = -Infinity;
document.addEventListener("selectionchange", () => { selectedAt = performance.now(); });

function isSelected(node) {
  const selection = getSelection();
  return !selection.isCollapsed && performance.now() < selectedAt + HOLD_MILLISECONDS && selection.containsNode(node, true);
}

const isInUse = (node) => node.contains(document.activeElement) || isSelected(node);

// A child with a key is matched by it, and the others are matched in order.
export function keyed(key, node) {
  node.dataset.key = key;
  return node;
}

const identityOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function update(old, wanted) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== wanted.data && !isSelected(old)) old.data = wanted.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  fill(old, [...wanted.childNodes]);
  return old;
}

export function fill(parent, children) {
  const spare = new Map();
  for (const old of parent.childNodes) {
    if (!spare.has(identityOf(old))) spare.set(identityOf(old), []);
    spare.get(identityOf(old)).push(old);
  }
  const placed = children.map((child) => {
    const old = spare.get(identityOf(child))?.shift();
    return old ? update(old, child) : child;
  });
  for (const old of [...spare.values()].flat()) if (!isSelected(old)) old.remove();
  // A node that is moved loses the focus, so the others are put around one that is in use.
  let next = null;
  for (const child of placed.toReversed()) {
    const isThere = child.parentNode === parent;
    if (!isThere || (child.nextSibling !== next && !isInUse(child))) parent.insertBefore(child, next);
    next = child;
  }
}

export const write = (id, text) => fill(document.getElementById(id), text ? [new Text(text)] : []);
