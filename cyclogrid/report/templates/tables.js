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
  const text = cell.textContent.trim().replace(/^\(/, "");
  return cell.classList.contains("text") ? text : parseFloat(text.replace("−", "-").replaceAll(",", ""));
}

for (const table of document.querySelectorAll("table.sortable")) {
  makeSortable(table, (column, direction) => {
    const body = table.tBodies[0];
    const value = (row) => cellValue(row.cells[column]);
    body.append(...[...body.rows].sort((a, b) => compareValues(value(a), value(b), direction)));
  });
}

for (const chooser of document.querySelectorAll(".chooser")) {
  const show = () => {
    const choice = [...chooser.querySelectorAll("select")].map((select) => select.value).join(" ");
    const panels = [...chooser.querySelectorAll("[data-choice]")];
    for (const panel of panels) panel.hidden = panel.dataset.choice !== choice;
    const otherwise = chooser.querySelector("[data-otherwise]");
    if (otherwise) otherwise.hidden = panels.some((panel) => !panel.hidden);
  };
  chooser.addEventListener("change", show);
  show();
}

// A spreadsheet needs plain numbers, and would take a text that starts like a formula for one.
function plainText(cell) {
  const text = cell.textContent.replace(/\s+/g, " ").trim();
  if (cell.classList.contains("text")) return text.replace(/^(?=[=+\-@"])/, "'");
  return text.replaceAll("−", "-").replace(/(?<=\d),(?=\d)|^–$|(?<=\d) (?=%$)/g, "");
}

document.addEventListener("copy", (event) => {
  const selection = getSelection();
  const cells = [...document.querySelectorAll("th, td")].filter((cell) => selection.containsNode(cell, true));
  const table = cells[0]?.closest("table");
  if (cells.length < 2 || !table.parentNode.contains(selection.getRangeAt(0).commonAncestorContainer)) return;
  const rows = [...table.rows].map((row) => [...row.cells].filter((cell) => selection.containsNode(cell, true)));
  const lines = rows.filter((row) => row.length).map((row) => row.map(plainText).join("\t"));
  event.clipboardData.setData("text/plain", lines.join("\n"));
  event.preventDefault();
});

for (const table of document.querySelectorAll("table")) {
  const box = table.parentNode;
  const tools = Object.assign(document.createElement("div"), { className: "table-tools" });
  const copy = tools.appendChild(Object.assign(document.createElement("button"), { textContent: "Copy table" }));
  const hint = tools.appendChild(Object.assign(document.createElement("span"), { textContent: "Scroll the table sideways →" }));
  box.after(tools);
  copy.addEventListener("click", () => {
    getSelection().selectAllChildren(table);
    document.execCommand("copy");
  });
  const sizes = new ResizeObserver(() => {
    hint.hidden = box.scrollWidth <= box.clientWidth + 1;
  });
  for (const element of [box, table]) sizes.observe(element);
}

// After Back, the browser restores the menus once the page is drawn, and sends no event.
const firstValues = new Map([...document.querySelectorAll("select, input")].map((menu) => [menu, menu.value]));
addEventListener("pageshow", () => setTimeout(() => {
  for (const [menu, value] of firstValues) {
    if (menu.value === value) continue;
    for (const type of ["input", "change"]) menu.dispatchEvent(new Event(type, { bubbles: true }));
  }
}));
