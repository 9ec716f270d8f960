// Narrows the list of groups to the keys that contain what was typed. The page is whole without it.
const form = document.querySelector("form");
const boxes = [...form.querySelectorAll("[type=search]")];
const rows = [...document.querySelectorAll("#listed tr")];
const keys = rows.map(row => [...row.querySelectorAll("b")].map(cell => cell.textContent.toLowerCase()));

form.hidden = false;
form.oninput = () => {
  const typed = boxes.map(box => box.value.trim().toLowerCase());
  rows.forEach((row, at) => { row.hidden = !typed.every((text, column) => keys[at][column].includes(text)); });
  const found = rows.filter(row => !row.hidden).length;
  form.querySelector("output").value = `${found.toLocaleString("en")} of ${rows.length.toLocaleString("en")}`;
};
form.onsubmit = () => "links" in form.dataset;

// A reload would take away what the reader is typing, or cut short the loading of a group's page.
let isLeaving = false;
onpageshow = () => { isLeaving = false; };
onclick = event => { isLeaving = event.target.closest("a[href^='?']") && !event.ctrlKey && !event.metaKey; };
const isBusy = () => isLeaving || boxes.some(box => box.value || box === document.activeElement);
const reloadLater = () => setTimeout(() => isBusy() ? reloadLater() : location.reload(), 1000 * form.dataset.refresh);
if (form.dataset.refresh) reloadLater();
