// Building elements. Strings only ever become text nodes, so a user's markup stays text.

/** An element. `tag` may carry classes, as in "div.row.apart"; `on…` properties are listeners. */
export function h(tag, ...rest) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  if (classes.length) element.classList.add(...classes);
  const properties = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [key, value] of Object.entries(properties)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (isShown(value)) element.setAttribute(key, value === true ? "" : value);
  }
  return fill(element, rest);
}

/** Replace an element's children. Lists are flattened; null, undefined and false are left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(isShown));
  return element;
}

/** As `fill`, keeping the keyboard's focus on the control that takes the focused one's place. */
export function refill(element, ...children) {
  const controls = () => [...element.querySelectorAll("a, button, input, select")];
  const focused = document.activeElement;
  const index = controls().indexOf(focused);
  fill(element, children);
  if (index < 0) return;
  const sameLink = focused.href && controls().find((control) => control.href === focused.href);
  const samePlace = controls()[index];
  (samePlace?.href === focused.href ? samePlace : sameLink || samePlace)?.focus({
    preventScroll: true,
  });
}

/** Whether the user is pressing on an element, or has selected text or opened a menu in it. */
export function isHeld(element) {
  const selection = getSelection();
  const selecting = !selection.isCollapsed && element.contains(selection.anchorNode);
  const choosing = CSS.supports("selector(:open)") && element.querySelector("select:open");
  return Boolean(selecting || choosing || element.matches(":active"));
}

const TOAST_MS = 5000;
let toastTimer;

/** Show a short message, at the foot of the window. */
export function toast(text) {
  const element = fill(document.getElementById("toast"), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(element), TOAST_MS);
}

function isShown(value) {
  return value !== null && value !== undefined && value !== false;
}
