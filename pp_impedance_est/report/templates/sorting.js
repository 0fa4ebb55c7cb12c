for (const heading of document.querySelectorAll("#pages th")) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  heading.append(button);
  button.onclick = () => {
    const body = heading.closest("table").tBodies[0], isNumber = heading.classList.contains("n");
    const order = heading.getAttribute("aria-sort");
    const sign = (order ? order === "ascending" : isNumber) ? -1 : 1;
    const rows = [...body.rows].map(row => {
      const text = row.cells[heading.cellIndex].textContent;
      return [isNumber ? parseFloat(text.replaceAll(",", "")) : text, row];
    });
    const names = new Intl.Collator(undefined, {numeric: true});
    rows.sort(([a], [b]) => isNumber ? isNaN(a) - isNaN(b) || sign * (a - b) : sign * names.compare(a, b));
    body.append(...rows.map(([, row]) => row));
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  };
}
