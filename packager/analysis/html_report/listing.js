// The lines of the boxes or of a raw stream, a page at a time, and a search through all of them.

/** Break a long list into rows that say where they start, and other long lines into pieces. */
function broken(line) {
  if (line.length <= 120) return line;
  const [, indent, rest] = line.match(/^( *)(.*)$/s), list = rest.match(/^((?:- )?\w+)=\[([^"]*)\]$/);
  if (!list) return rest.match(/.{1,1000}/gsu).map((piece) => indent + piece);
  const items = list[2].split(" "), rows = [];
  for (let n = 0; n < items.length; n += 10) rows.push(`${indent}${list[1]} #${n + 1}: ${items.slice(n, n + 10).join(" ")}`);
  return rows;
}

class Listing {
  constructor(root, text) {
    Object.assign(this, { lines: text.split("\n").flatMap(broken), words: "", current: -1 });
    [this.query, this.output, this.body] = root.querySelectorAll("[type=search], .found, .lines");
    this.pager = new Pager(root.querySelector(".pager"), 50, "Lines", (from, to) => this.draw(from, to));
    this.pager.count = this.lines.length;
    this.pager.turnTo(0);
    root.querySelector(".back").onclick = () => this.findNext(-1);
    root.querySelector("form").onsubmit = (event) => {
      event.preventDefault();
      this.findNext(1);
    };
  }

  findNext(step) {
    const words = this.query.value.trim().toLowerCase(), found = [];
    if (words) this.lines.forEach((line, n) => line.toLowerCase().includes(words) && found.push(n));
    const from = words === this.words ? this.current : -1;
    const next = step > 0 ? Math.max(found.findIndex((n) => n > from), 0) : found.findLastIndex((n) => n < from);
    Object.assign(this, { words, current: found.at(next) ?? -1 });
    const place = `Match ${grouped(found.indexOf(this.current) + 1)} of ${grouped(found.length)}`;
    this.output.textContent = found.length ? place : words && "No match";
    if (!found.length) return this.pager.turnTo(this.pager.page);
    this.pager.reveal(this.current);
    this.body.querySelector("[aria-current=true]").scrollIntoView({ block: "nearest" });
  }

  draw(from, to) {
    this.body.replaceChildren(...this.lines.slice(from, to).map((line, n) => {
      const row = element("div", line.trimStart());
      row.style.setProperty("--depth", Math.min(line.length - line.trimStart().length, 40));
      row.setAttribute("aria-current", from + n === this.current);
      return row;
    }));
  }
}
