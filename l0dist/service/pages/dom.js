// Everything that a user wrote enters the page as text, never as markup.

export const byId = (id) => document.getElementById(id);
export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Sets an element's text, and hides it while it has none.
export function show(target, text) {
  if (target.textContent !== (text ?? "")) target.textContent = text ?? "";
  target.hidden = !text;
}

const shown = new WeakMap();

// Makes an element's children anew only if the data changed, so a refresh takes no focus or selection.
export function fill(target, data, childrenOf) {
  const text = JSON.stringify(data);
  if (shown.get(target) === text) return;
  shown.set(target, text);
  target.replaceChildren(...data.flatMap(childrenOf));
}

export function showList(target, texts) {
  fill(target, texts, (text) => element("li", {}, text));
  target.hidden = !texts.length;
}

// `choices` are pairs of a value and its label. The chosen value is kept if it is still there.
export function setChoices(select, choices, fallback = choices[0]?.[0]) {
  const chosen = select.selectedIndex < 0 ? null : select.value;
  fill(select, choices, ([value, label]) => new Option(label, value));
  const value = choices.some(([one]) => one === chosen) ? chosen : fallback;
  if (select.value !== value) select.value = value;
}

export const setPressed = (button, pressed) => button.setAttribute("aria-pressed", pressed);
export const isPressed = (button) => button.getAttribute("aria-pressed") === "true";
export const askForRefresh = () => document.dispatchEvent(new Event("stale"));
