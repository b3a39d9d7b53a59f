// Unpacks each section when it is first open.

async function unpack(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let n = 0; n < bytes.length; n++) bytes[n] = binary.charCodeAt(n);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

async function fill(section) {
  const packed = section.querySelector("script"), { kind } = section.dataset;
  if (!section.open || !packed) return;
  const status = element("p", "Reading...");
  packed.replaceWith(status);
  try {
    const data = await unpack(packed.text);
    section.append(template(kind));
    new { track: Track, listing: Listing }[kind](section, data);
    status.remove();
  } catch (error) {
    Object.assign(status, { className: "fault", textContent: `This part cannot be shown: ${error.message}` });
    throw error;
  }
}

for (const section of document.querySelectorAll("[data-kind]")) {
  section.ontoggle = () => fill(section);
  fill(section);
}
