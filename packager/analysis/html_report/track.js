// One track: the chosen sample and the zoom, and the buttons, keys and gestures that change them.

class Track {
  constructor(root, columns) {
    const find = (this.find = (selector) => root.querySelector(selector));
    const samples = (this.samples = new Samples(columns));
    this.plot = new Plot(find(".plot svg"), samples);
    this.table = new Table(find(".samples"), samples, (i) => this.visit(i));
    this.shortest = samples.duration.reduce((least, each) => Math.min(least, each || least), samples.end);
    find(".legend").append(...this.plot.legend());
    find(".keys").hidden = !samples.kinds.includes("key");
    find(".plot").setAttribute("aria-valuemax", samples.length);
    this.sumUp();
    this.takeKeys(root);
    this.takePointer(find(".plot"));
    find(".go").onsubmit = (event) => {
      event.preventDefault();
      this.goTo(find(".go input").value.trim());
    };
    this.choose(samples.largest);
    new ResizeObserver(() => this.draw()).observe(find(".plot"));
  }

  sumUp() {
    const { samples, find } = this, { largest, peak, length } = samples;
    const keys = samples.search("key", "").length, others = samples.search("I", "").length;
    find(".totals").textContent = [
      length < samples.count && `Only ${grouped(length)} of the samples are in this report.`,
      `Length ${samples.span(samples.end)}.`,
      peak && `Mean ${grouped(samples.rate(samples.bytes, samples.end), 1)} kbit/s.`,
      samples.video && `Key frames: ${grouped(keys)}.`,
      others && `Other I pictures: ${grouped(others)}.`,
    ].filter(Boolean).join(" ");
    find(".largest").textContent = `Largest ${samples.video ? "frame" : "sample"}: #${samples.number[largest]}, ` +
      `${grouped(samples.size[largest])} bytes, ${samples.type(largest)}, shown at ${samples.shownAt(largest)}`;
    find(".largest").onclick = () => this.visit(largest);
    find(".peak").hidden = !peak;
    if (!peak) return;
    find(".peak").textContent = `Peak: ${grouped(peak.rate, 1)} kbit/s from ${samples.time(peak.from)}`;
    find(".peak").onclick = () => this.visit(peak.first);
  }

  takeKeys(root) {
    const actions = {
      ArrowLeft: () => this.choose(this.chosen - 1),
      ArrowRight: () => this.choose(this.chosen + 1),
      PageUp: () => this.toSync(-1),
      PageDown: () => this.toSync(1),
      Home: () => this.choose(0),
      End: () => this.choose(Infinity),
      "+": () => this.zoom(1 / 4),
      "=": () => this.zoom(1 / 4),
      "-": () => this.zoom(4),
      0: () => this.zoom(Infinity),
      "[": () => this.pan(-0.5),
      "]": () => this.pan(0.5),
    };
    for (const button of root.querySelectorAll("[data-key]")) button.onclick = actions[button.dataset.key];
    this.find(".plot").onkeydown = (event) => {
      const isShortcut = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
      if (isShortcut || !actions[event.key]) return;
      event.preventDefault();
      actions[event.key]();
    };
  }

  takePointer(area) {
    const { plot } = this, xOf = (event) => event.clientX - area.getBoundingClientRect().left;
    let start = null;
    area.onpointerdown = (event) => {
      start = event.isPrimary && !event.button ? xOf(event) : null;
      area.setPointerCapture(event.pointerId);
    };
    area.onpointermove = (event) => start === null || plot.shade(start, xOf(event));
    area.onpointercancel = () => plot.shade((start = null), null);
    area.onpointerup = (event) => {
      if (start === null) return;
      const x = xOf(event), one = plot.ticksAt(start), other = plot.ticksAt(x);
      if (Math.abs(x - start) < 10 || one === other) this.choose(plot.sampleAt(x));
      else this.view((one + other) / 2, Math.abs(one - other));
      start = null;
    };
  }

  /** Take #500 as a sample, and 90, 1:30 or 0:01:30.5 as a decode time. */
  goTo(words) {
    const { samples } = this, unit = samples.timescale || 1;
    const number = Number(words.match(/^#\s*([\d,]+)$/)?.[1].replaceAll(",", ""));
    const parts = words.match(/^((?:\d+:){0,2}\d*\.?\d+)\s*(s|ticks)?$/)?.[1].split(":") ?? [NaN];
    const ticks = parts.reduce((sum, part) => 60 * sum + Number(part), 0) * unit - samples.origin;
    const slack = samples.timescale / 2000; // times are shown to the millisecond
    let refusal = "";
    if (samples.number.includes(number)) this.visit(samples.number.indexOf(number));
    else if (ticks >= -slack && ticks <= samples.end + slack) this.visit(samples.at(ticks + slack));
    else refusal = `Give a time from ${samples.time(0)} to ${samples.time(samples.end)}, or a sample up to #${samples.number.at(-1)}.`;
    this.find(".refusal").textContent = refusal;
  }

  toSync(step) {
    const { samples } = this;
    for (let i = this.chosen + step; i >= 0 && i < samples.length; i += step) {
      if (["key", "sync"].includes(samples.kind(i))) return this.choose(i);
    }
  }

  get span() { return this.plot.to - this.plot.from; }
  get middle() { return this.plot.from + this.span / 2; }
  get chosenTime() { return this.samples.dts[this.chosen] + this.samples.duration[this.chosen] / 2; }
  get seesChosen() { return this.plot.holds(this.chosenTime, this.chosenTime); }

  pan(part) { this.view(this.middle + part * this.span, this.span); }
  zoom(factor) { this.view(this.seesChosen ? this.chosenTime : this.middle, this.span * factor); }

  view(middle, wanted) {
    const { plot, samples } = this, span = Math.min(Math.max(wanted, 8 * this.shortest), samples.end);
    plot.from = clamp(middle - span / 2, 0, samples.end - span);
    plot.to = plot.from + span;
    this.draw();
  }

  /** Choose a sample, and zoom in until it has a bar of its own. */
  visit(i) {
    this.choose(i);
    const duration = this.samples.duration[i] || this.shortest;
    this.view(this.chosenTime, Math.min(this.span, (duration * this.plot.width) / 8));
  }

  choose(wanted) {
    const { samples, find } = this, i = (this.chosen = clamp(wanted, 0, samples.length - 1));
    const values = this.table.fields.map(([name, value]) => [name, String(value(i))]).filter(([, value]) => value);
    if (samples.peak) values.splice(4, 0, ["kbit/s", grouped(samples.rates.get(samples.windowOf(i)).rate, 1)]);
    find(".chosen").replaceChildren(...values.map(([name, value]) => element("div", element("dt", name), element("dd", value))));
    find(".plot").setAttribute("aria-valuenow", i + 1);
    find(".plot").setAttribute("aria-valuetext", values.map((pair) => pair.join(" ")).join(", "));
    this.table.follow(i);
    this.view(this.seesChosen ? this.middle : this.chosenTime, this.span);
  }

  draw() {
    this.plot.draw(this.chosen);
    this.find(".view").textContent = this.plot.caption();
  }
}
