"use strict";
// Labels are only ever read and written as text.
const tip = document.getElementById("tip");
const collator = new Intl.Collator("en", { numeric: true });
const FLAG = 6; // The column of the reliability flag
const FLAGS = ["reliable", "caution", "unreliable"];
const text = (row, column) => row.cells[column].textContent.trim();
const plain = (words) => words.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

function sortKey(row, column) {
  const cell = text(row, column);
  if (column === 0) return cell;
  if (column === FLAG) return FLAGS.includes(cell) ? FLAGS.indexOf(cell) : NaN;
  return parseFloat(cell.replaceAll(",", ""));
}

for (const section of document.querySelectorAll(".estimates")) {
  const body = section.querySelector("tbody");
  const rows = [...body.rows]; // In their first order, by which the maps know them
  const heads = [...section.querySelectorAll("thead th")];
  const [search, choice, shown] = section.querySelectorAll("input, select, output");

  heads.forEach((head, column) => head.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach((other) => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keyed = rows.map((row) => [sortKey(row, column), row]);
    // Cells with no number go last, in either direction.
    keyed.sort(([a], [b]) =>
      column === 0 ? sign * collator.compare(a, b) : isNaN(a) - isNaN(b) || sign * (a - b) || 0);
    body.replaceChildren();
    for (const [, row] of keyed) body.append(row);
  }));

  const filter = () => {
    const wanted = plain(search.value.trim());
    for (const row of rows) {
      const hasFlag = !choice.value || text(row, FLAG) === choice.value;
      row.hidden = !(hasFlag && plain(text(row, 0)).includes(wanted));
    }
    const count = rows.filter((row) => !row.hidden).length;
    shown.textContent = count < rows.length ? `Showing ${count} of ${rows.length} areas` : "";
  };
  search.addEventListener("input", filter);
  choice.addEventListener("change", filter);
  filter();

  for (const map of section.querySelectorAll(".map")) {
    const outline = map.querySelector(".pointed");
    const leave = () => {
      tip.hidden = true;
      outline.removeAttribute("href");
    };
    const point = (event) => {
      if (!event.target.dataset.row) return leave();
      const row = rows[event.target.dataset.row];
      const lines = [row ? text(row, 0) : "No estimate"];
      if (row && text(row, 1)) {
        lines.push(`Estimate: ${text(row, 1)} (${text(row, FLAG)})`);
        lines.push(`${section.dataset.level} interval: ${text(row, 2)} to ${text(row, 3)}`);
      } else if (row) {
        lines.push(text(row, FLAG) || "No estimate");
      }
      tip.textContent = lines.join("\n");
      tip.hidden = false;
      const room = document.documentElement.clientWidth - tip.offsetWidth - 4;
      tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, room))}px`;
      tip.style.top = `${Math.max(0, event.clientY - tip.offsetHeight - 10)}px`;
      outline.setAttribute("href", event.target.getAttribute("href"));
    };
    map.addEventListener("mousemove", point);
    map.addEventListener("mouseleave", leave);
  }
}
