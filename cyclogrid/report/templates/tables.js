"use strict";

const collator = new Intl.Collator("en", { numeric: true });

// Gives a heading a button that orders by its column; a second press reverses the order.
function makeSortable(table, sort) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const ascending = heading.getAttribute("aria-sort") !== "ascending";
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
      sort(column, ascending ? 1 : -1);
    });
  });
}

// Missing values go last in either direction.
function compareValues(first, second, direction) {
  const missing = (value) => value === "" || Number.isNaN(value);
  if (missing(first) || missing(second)) return missing(first) - missing(second);
  return direction * (typeof first === "string" ? collator.compare(first, second) : first - second);
}

function cellValue(cell) {
  const text = cell.textContent.trim();
  return cell.classList.contains("text") ? text : parseFloat(text.replace("−", "-").replaceAll(",", ""));
}

for (const table of document.querySelectorAll("table.sortable")) {
  makeSortable(table, (column, direction) => {
    const body = table.tBodies[0];
    const value = (row) => cellValue(row.cells[column]);
    body.append(...[...body.rows].sort((a, b) => compareValues(value(a), value(b), direction)));
  });
}
