// Reads a presentation from its MPD, in the forms that cmafpack writes.

const secondsIn = (text) =>
  [...(text ?? "").matchAll(/([\d.]+)([HMS])/g)].reduce((sum, [, n, unit]) => sum + n * { H: 3600, M: 60, S: 1 }[unit], 0);

async function readMpd(url) {
  const root = new DOMParser().parseFromString(await readText(url), "text/xml").documentElement;
  const all = (node, name) => [...node.querySelectorAll(name)];
  const live = root.getAttribute("type") === "dynamic";
  const zero = Date.parse(root.getAttribute("availabilityStartTime")) / 1000;
  const tracks = new Map(), cues = [];
  const kids = all(root, "ContentProtection").map((each) => each.getAttribute("cenc:default_KID"));
  for (const period of all(root, "Period")) {
    const begins = secondsIn(period.getAttribute("start"));
    const place = (node, ticks, length) => {
      const scale = node.getAttribute("timescale") ?? 1;
      const start = begins + (ticks - node.getAttribute("presentationTimeOffset")) / scale;
      return { start, date: zero + start, seconds: length / scale };
    };
    for (const event of all(period, '[schemeIdUri*="scte35"] > Event')) {
      const times = ["presentationTime", "duration"].map((name) => event.getAttribute(name));
      cues.push({ kind: "break", ...place(event.parentNode, ...times) });
    }
    for (const node of all(period, 'AdaptationSet:not([contentType="image"]) > Representation')) {
      if (!tracks.has(node.id)) tracks.set(node.id, trackOf(node));
      const { segments } = tracks.get(node.id), template = node.querySelector("SegmentTemplate");
      const address = (name, counters) =>
        new URL(name.replace(/\$(\w+)(?:%0(\d+)d)?\$/g, (_, key, width) => `${counters[key] ?? node.id}`.padStart(width, 0)), url).href;
      if (!template) { // one file, whose segments only its index knows
        const file = address(node.querySelector("BaseURL").textContent, {});
        segments.push({ url: file, start: begins, seconds: secondsIn(period.getAttribute("duration")) });
        continue;
      }
      const init = address(template.getAttribute("initialization"), {});
      let number = Number(template.getAttribute("startNumber") ?? 1), time = 0;
      for (const run of all(template, "S")) {
        const length = Number(run.getAttribute("d"));
        time = Number(run.getAttribute("t") ?? time);
        number = Number(run.getAttribute("n") ?? number);
        for (let n = 0; n <= run.getAttribute("r"); n++, number++, time += length) {
          const file = address(template.getAttribute("media"), { Number: number, Time: time });
          segments.push({ url: file, init, number, ...place(template, time, length) });
        }
      }
    }
  }
  return {
    tracks: [...tracks.values()],
    live,
    cues,
    kids: new Set(kids.filter(Boolean).map((kid) => kid.replaceAll("-", ""))),
    hasThumbnails: !!root.querySelector('[contentType="image"]'),
    hasChapters: !!root.querySelector('[schemeIdUri="urn:cmafpack:chapters"]'),
  };
}

function trackOf(node) {
  const fact = (name) => node.getAttribute(name) ?? node.parentNode.getAttribute(name) ?? "";
  const [frames, per = 1] = fact("frameRate").split("/");
  const format = [
    fact("width") && `${fact("width")}×${fact("height")}`,
    frames && `${Number((frames / per).toFixed(3))} fps`,
    fact("audioSamplingRate") && `${fact("audioSamplingRate")} Hz`,
  ];
  return {
    id: node.id,
    kind: fact("contentType"),
    codec: fact("codecs"),
    format: format.filter(Boolean).join(", "),
    language: fact("lang"),
    name: node.parentNode.querySelector("Label")?.textContent ?? "",
    segments: [],
  };
}

