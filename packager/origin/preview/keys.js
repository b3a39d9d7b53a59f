// Content keys. They go to the browser's ClearKey module, and into no request.

const base64url = (hex) =>
  btoa(hex.replace(/../g, (pair) => String.fromCharCode(parseInt(pair, 16))))
    .replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

const licenceOf = (keys) =>
  JSON.stringify({ keys: Object.entries(keys).map(([kid, k]) => ({ kty: "oct", kid: base64url(kid), k: base64url(k) })) });

/** Return { KID: key } from keys as `--key` takes them. One without a KID stands for all. */
function parseKeys(text, kids) {
  const keys = {};
  for (const word of text.toLowerCase().replace(/\s*([:=])\s*/g, "$1").split(/[\s,;]+/).filter(Boolean)) {
    const plain = word.replace(/^.*=|0x|-/g, "");
    const [, kid, key] = /^(?:([0-9a-f]{32}):)?([0-9a-f]{32})(?::[0-9a-f]+)?$/.exec(plain) ?? [];
    if (!key) throw new Error("A key is KID:KEY or only KEY, each of 32 hexadecimal digits.");
    if (kid) keys[kid] = key;
    else for (const each of kids) if (each) keys[each] ??= key;
  }
  if (!Object.keys(keys).length) throw new Error("Give the key with its ID, as KID:KEY.");
  return keys;
}

