"use strict";

// The policy table keeps the rows that hold every word. A shortened name has the whole in its title.
const search = document.getElementById("search");
if (search) {
  const found = document.getElementById("found");
  const all = found.textContent;
  const rows = Array.from(document.querySelectorAll("table.policy tbody tr"), (row) => {
    const texts = Array.from(row.querySelectorAll("td, [title]"), (part) => part.title || part.textContent);
    return { row, text: texts.join(" ").toLowerCase() };
  });
  search.addEventListener("input", () => {
    const words = search.value.toLowerCase().split(/\s+/);
    let shown = 0;
    for (const { row, text } of rows) {
      row.hidden = !words.every((word) => text.includes(word));
      shown += !row.hidden;
    }
    found.textContent = shown === rows.length ? all : `${shown.toLocaleString("en")} of ${all}`;
  });
}

// Pointing at a node dims all but its own flows.
const picture = document.querySelector("svg.flows");
if (picture) {
  const spotlight = (node) => {
    const near = new Set([node]);
    for (const wire of picture.querySelectorAll(".wire")) {
      const ends = wire.dataset.ends.split(" ");
      if (wire.classList.toggle("near", ends.includes(node))) ends.forEach((end) => near.add(end));
    }
    for (const box of picture.querySelectorAll(".node")) box.classList.toggle("near", near.has(box.dataset.node));
    picture.classList.toggle("pointed", node !== undefined);
  };
  for (const type of ["pointerover", "focusin"]) {
    picture.addEventListener(type, (event) => spotlight(event.target.closest(".node")?.dataset.node));
  }
  for (const type of ["pointerleave", "focusout"]) picture.addEventListener(type, () => spotlight(undefined));
}
