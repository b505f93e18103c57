// Builds the page. Everything from the server is placed as text, never as markup.
export const $ = (selector) => document.querySelector(selector);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export const cell = (content, className = "") => element("td", className, content);

// It changes only the nodes that differ, so that a selection, a tooltip and a screen reader's place survive a poll.
export function place(target, ...children) {
  const parent = typeof target === "string" ? $(target) : target;
  const old = [...parent.childNodes];
  children.forEach((child, index) => {
    const wanted = typeof child === "string" ? new Text(child) : child;
    const found = old[index];
    if (!found) parent.append(wanted);
    else if (!found.cloneNode().isEqualNode(wanted.cloneNode())) found.replaceWith(wanted);
    else place(found, ...wanted.childNodes);
  });
  for (const spare of old.slice(children.length)) spare.remove();
}

export function say(selector, tone, text) {
  $(selector).className = `answer ${tone}`;
  place(selector, text);
}

export const tell = (selector, sentences) => place(selector, sentences.filter(Boolean).join(" "));
export const list = (selector, texts) => place(selector, ...texts.map((text) => element("li", "", text)));

// Each cell carries its column's title, which a phone shows beside it.
export function fill(section, rows) {
  const titles = [...document.querySelectorAll(`${section} th`)].map((title) => title.textContent);
  for (const cells of rows) cells.forEach((one, column) => (one.dataset.title = titles[column]));
  place(`${section} tbody`, ...rows.map((cells) => element("tr", "", ...cells)));
}

// Parts are {share, kind, title}.
export function bar(className, parts) {
  const spans = parts.map(({ share, kind = "", title }) => {
    const part = element("span", kind);
    part.style.width = `${100 * share}%`;
    part.title = title;
    return part;
  });
  return element("div", className, ...spans);
}

export function onSubmit(selector, handle) {
  $(selector).addEventListener("submit", (event) => {
    event.preventDefault();
    handle();
  });
}
