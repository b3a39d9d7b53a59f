// The table of the samples that a search finds, a page at a time.

class Table {
  constructor(root, samples, choose) {
    Object.assign(this, { samples, choose, fields: Object.entries(samples.fields()), chosen: 0 });
    [this.menu, this.query, this.body] = root.querySelectorAll("select, [type=search], tbody");
    for (const kind in KINDS) if (samples.kinds.includes(kind)) this.menu.add(new Option(KINDS[kind], kind));
    root.querySelector("thead tr").append(...this.fields.map(([name]) => element("th", name)));
    this.pager = new Pager(root.querySelector(".pager"), 20, "Samples", (from, to) => this.draw(from, to));
    this.menu.onchange = this.query.oninput = () => this.search();
    this.search();
  }

  search() {
    this.found = this.samples.search(this.menu.value, this.query.value);
    this.pager.count = this.found.length;
    this.pager.turnTo(0);
  }

  draw(from, to) {
    this.shown = this.found.slice(from, to);
    this.body.replaceChildren(...this.shown.map((i) => {
      const cells = this.fields.map(([name, value], n) => {
        const cell = element("td", n ? value(i) : element("button", value(i)));
        cell.dataset.name = name;
        return cell;
      });
      return Object.assign(element("tr", ...cells), { onclick: () => this.choose(i) });
    }));
    this.mark();
  }

  mark() {
    this.shown.forEach((i, n) => this.body.rows[n].setAttribute("aria-current", i === this.chosen));
  }

  /** Turn to a sample's page, if the search finds it. Rows that stay keep their focus. */
  follow(i) {
    this.chosen = i;
    const index = this.shown.includes(i) ? -1 : this.found.indexOf(i);
    if (index < 0) this.mark();
    else this.pager.reveal(index);
  }
}
