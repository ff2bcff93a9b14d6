const table = document.getElementById("buses");
const headings = [...table.tHead.rows[0].cells];
const collator = new Intl.Collator(undefined, { numeric: true });

headings.forEach((heading, column) => {
  heading.addEventListener("click", () => {
    const rising = heading.getAttribute("aria-sort") !== "ascending";
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
    // A number sorts by its full value, not by the rounded text that is shown.
    const compare = heading.classList.contains("text")
      ? (a, b) => collator.compare(a.textContent, b.textContent)
      : (a, b) => a.dataset.value - b.dataset.value;
    const body = table.tBodies[0];
    const rows = [...body.rows].sort((a, b) => (rising ? 1 : -1) * compare(a.cells[column], b.cells[column]));
    // Moving rows one by one inside the page takes quadratic time.
    body.replaceChildren();
    body.append(...rows);
  });
});
