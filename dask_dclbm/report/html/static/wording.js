// Numbers as wording.py writes them, and elements whose text is never read as markup.

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const THREE_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

function amount(value) {
  return (Math.abs(value) >= 100 ? WHOLE : THREE_DIGITS).format(value);
}

function percent(share) {
  if (share > 0 && share < 0.0005) return "<0.1%";
  const nearlyAll = share > 0.99 && share < 1 - 1e-9;
  if (nearlyAll && share >= 0.9995) return ">99.9%";
  return `${(100 * share).toFixed(nearlyAll || (share > 0 && share < 0.0995) ? 1 : 0)}%`;
}

function times(lift) {
  if (lift > 0 && lift < 0.005) return "<0.01×";
  return `${lift >= 9.95 || lift === 0 ? WHOLE.format(lift) : lift.toFixed(lift >= 1.15 ? 1 : 2)}×`;
}

function counted(count, noun) {
  return `${amount(count)} ${count === 1 ? noun.one : noun.many}`;
}

function capitalised(text) {
  return text[0].toUpperCase() + text.slice(1);
}

function byId(id) {
  return document.getElementById(id);
}

/** Return an element, such as "p.lead". Attributes named on… are listeners. */
function make(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const made = ["svg", "path"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  made.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) made.addEventListener(name.slice(2), value);
    else made.setAttribute(name, value);
  }
  made.append(...children.flat().filter(Boolean));
  return made;
}
