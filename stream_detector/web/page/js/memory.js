// What the browser keeps between visits. Where it keeps nothing, the page works all the same.

const key = (name) => `stream-detector.v1.${name}`;

export function recall(name, otherwise) {
  try {
    return JSON.parse(localStorage.getItem(key(name))) ?? otherwise;
  } catch {
    return otherwise;
  }
}

/** Keep a value, and say whether that worked. */
export function remember(name, value) {
  try {
    localStorage.setItem(key(name), JSON.stringify(value));
    return true;
  } catch {
    return false;
  }
}
