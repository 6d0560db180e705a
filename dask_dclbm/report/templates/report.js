"use strict";
const data = JSON.parse(document.getElementById("block-data").textContent);
const plot = document.querySelector("#map .plot");
const marker = document.getElementById("marker");
const choosers = ["rows", "columns"].map((side) => document.getElementById(`choose-${side}`));

function amount(value) {
  const digits = value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en", digits);
}

function describe(row, column) {
  const seen = data.blocks[row][column];
  const expected = data.total * data.rows.exposure[row] * data.columns.exposure[column];
  const share = (100 * seen) / data.rows.weights[row];
  const rowLabel = data.rows.labels[row];
  return (
    `${rowLabel} × ${data.columns.labels[column]} holds ${amount(seen)} ${data.events}, where ` +
    `${amount(expected)} are expected: a lift of ${(seen / expected).toFixed(2)}×. ` +
    `That is ${share.toFixed(1)}% of ${rowLabel}’s ${data.events}.`
  );
}

function choose(row, column) {
  const [down, across] = [data.rows.edges, data.columns.edges];
  const inset = [down[row], 1 - across[column + 1], 1 - down[row + 1], across[column]];
  marker.style.inset = inset.map((share) => `${100 * share}%`).join(" ");
  [choosers[0].value, choosers[1].value] = [row, column];
  document.getElementById("verdict").textContent = describe(row, column);
  const cards = [data.rows.labels[row], data.columns.labels[column]].map((label) => {
    const card = document.getElementById(label).cloneNode(true);
    card.removeAttribute("id");
    return card;
  });
  document.getElementById("chosen-cards").replaceChildren(...cards);
}

function blockAt(event) {
  const box = plot.getBoundingClientRect();
  const band = (edges, at) => edges.slice(1, -1).filter((edge) => edge <= at).length;
  return [
    band(data.rows.edges, (event.clientY - box.top) / box.height),
    band(data.columns.edges, (event.clientX - box.left) / box.width),
  ];
}

plot.addEventListener("click", (event) => choose(...blockAt(event)));
plot.addEventListener("mousemove", (event) => (plot.title = describe(...blockAt(event))));
for (const chooser of choosers) {
  chooser.addEventListener("change", () => choose(...choosers.map((one) => Number(one.value))));
}
// A link may lead to a card that is folded away.
document.addEventListener("click", (event) => {
  const link = event.target.closest("a[href^='#']");
  document.getElementById(link?.hash.slice(1))?.closest("details")?.setAttribute("open", "");
});

marker.hidden = document.getElementById("chosen").hidden = false;
choose(...data.strongest);
