// What the browser remembers. Some are set to remember nothing, and the page must work there too.

// Several services may stand behind one proxy, and so share a storage.
const keyOf = (name) => `softsense ${new URL(".", location.href).pathname} ${name}`;

export function recall(name, storage = "localStorage") {
  try {
    return JSON.parse(window[storage].getItem(keyOf(name)));
  } catch {
    return null;
  }
}

export function keep(name, value, storage = "localStorage") {
  try {
    if (value === null) window[storage].removeItem(keyOf(name));
    else window[storage].setItem(keyOf(name), JSON.stringify(value));
  } catch {
    // It then lasts as long as the page.
  }
}
