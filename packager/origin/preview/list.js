// The list of a folder's titles.

find("input").addEventListener("input", ({ target }) => {
  for (const link of find("nav").children) {
    link.hidden = !link.textContent.toLowerCase().includes(target.value.toLowerCase());
  }
});
setInterval(() => reloadIfChanged().catch(() => {}), 5000);
