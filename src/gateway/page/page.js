// What every page does: it shows times in the reader's zone, and copies. A live page also follows
// the gateway, sends its forms in place, and says when it has lost the gateway.
const PULSE_EVERY = 2500, PULSE_WAIT = 5000, POLL_WAIT = 26000, PRESS_WAIT = 15000;
// A click this soon on a control that has just come under the pointer was meant for another.
const SETTLE = 700;
const CONTROLS = "a, button, summary, label", ROWS = ".person, tr";

/** @param {ParentNode} root */
function localise(root) {
  for (const time of root.querySelectorAll("time")) {
    const at = new Date(time.dateTime);
    const isToday = !time.classList.contains("date") && at.toDateString() === new Date().toDateString();
    time.textContent = at.toLocaleString(undefined, { dateStyle: isToday ? undefined : "medium", timeStyle: "short" });
  }
}

/** @param {Element} button */
async function copy(button) {
  const text = button.previousElementSibling ?? button;
  getSelection()?.selectAllChildren(text);
  // The clipboard's own interface is missing where the gateway has no TLS.
  const copied = await navigator.clipboard?.writeText(text.textContent ?? "").then(() => true, () => false);
  button.textContent = copied || document.execCommand("copy") ? "Copied" : "Selected";
  setTimeout(() => (button.textContent = "Copy"), 2000);
}

/**
 * Makes `shown` like `next`, and keeps each node that is in both. So typed text, the focus and an
 * unfolded part stay as they are.
 * @param {Node} shown
 * @param {Node} next
 */
function morph(shown, next) {
  if (!(shown instanceof Element && next instanceof Element)) {
    if (shown.nodeValue !== next.nodeValue) shown.nodeValue = next.nodeValue;
    return;
  }
  for (const name of new Set([...shown.getAttributeNames(), ...next.getAttributeNames()])) {
    const value = next.getAttribute(name);
    if (["open", "aria-busy", "aria-disabled", "tabindex"].includes(name) || value === shown.getAttribute(name)) continue;
    if (value === null) shown.removeAttribute(name);
    else shown.setAttribute(name, value);
  }
  /** @param {Node} node */
  const idOf = (node) => (node instanceof Element && node.getAttribute("id")) || "";
  const wanted = new Set([...next.children].map(idOf)), kept = new Map();
  for (const child of [...shown.children].filter(idOf)) {
    if (wanted.has(idOf(child))) kept.set(idOf(child), child);
    else child.remove();
  }
  let here = shown.firstChild;
  for (const child of [...next.childNodes]) {
    const isAlike = here && !idOf(here) && here.nodeName === child.nodeName;
    const own = idOf(child) ? kept.get(idOf(child)) : isAlike && here;
    while (own && here && here !== own && !idOf(here)) {
      const stray = here;
      here = here.nextSibling;
      stray.remove();
    }
    if (own && own === here) here = own.nextSibling;
    else shown.insertBefore(own || child, here);
    if (own) morph(own, child);
  }
  while (here) {
    const stray = here;
    here = here.nextSibling;
    stray.remove();
  }
}

/** @param {HTMLElement} main */
function follow(main) {
  const { page = "", pulse = "" } = main.dataset;
  let poll = new AbortController(), isLost = false, lastTick = Date.now();
  /** @type {{x: number, y: number, until: number} | null} */
  let pointer = null;
  let pad = 0;

  const pointed = () => (pointer && Date.now() < pointer.until ? document.elementFromPoint(pointer.x, pointer.y) : null);
  /** @type {(node: Node | null) => Element[]} */
  const lineage = (node) => (node instanceof Element && main.contains(node) ? [node, ...lineage(node.parentNode)] : []);

  /**
   * Changes the page, and keeps what is under the pointer where it is.
   * @param {() => void} change
   */
  function steadily(change) {
    const control = pointed()?.closest(CONTROLS), row = pointed()?.closest(ROWS), focus = lineage(document.activeElement);
    const places = lineage(pointed()).map((it) => ({ it, top: it.getBoundingClientRect().top }));
    document.body.style.minHeight = `${scrollY + innerHeight}px`;
    change();
    const anchor = places.find(({ it }) => it.isConnected);
    const wanted = anchor ? scrollY - pad + anchor.it.getBoundingClientRect().top - anchor.top : scrollY - pad;
    pad = Math.max(0, -wanted);
    document.body.style.paddingTop = `${pad}px`;
    document.body.style.minHeight = `${wanted + pad + innerHeight}px`;
    scrollTo(scrollX, wanted + pad);
    const newRow = row && !row.isConnected ? pointed()?.closest(ROWS) : null;
    for (const it of newRow?.querySelectorAll(CONTROLS) ?? [pointed()?.closest(CONTROLS)]) {
      if (!it || it === control) continue;
      it.ariaDisabled = "true";
      setTimeout(() => (it.ariaDisabled = null), SETTLE);
    }
    const heir = focus.find((it) => it.isConnected);
    if (heir instanceof HTMLElement && document.activeElement === document.body) {
      heir.tabIndex = -1;
      heir.focus({ preventScroll: true });
    }
  }

  /** @param {boolean} now */
  function setLost(now) {
    if (now === isLost) return;
    isLost = now;
    document.body.classList.toggle("lost", now);
    const warning = "This page has lost its connection, so what it shows may be out of date. It keeps trying.";
    document.getElementById("lost")?.replaceChildren(now ? warning : "");
  }

  /** @param {HTMLDialogElement | null} dialog */
  function ask(dialog) {
    for (const earlier of document.querySelectorAll("dialog")) {
      earlier.close();
      earlier.remove();
      // Chromium gives a field its focus back, but no caret.
      if (document.activeElement instanceof HTMLInputElement) document.activeElement.select();
    }
    if (!dialog) return;
    dialog.removeAttribute("open");
    document.body.prepend(dialog);
    dialog.showModal();
  }

  /**
   * @param {string} title
   * @param {string} text
   */
  function tell(title, text) {
    const dialog = document.createElement("dialog");
    dialog.innerHTML = `<h2 id="answer"></h2><p></p><button data-close>Close</button>`;
    dialog.setAttribute("aria-labelledby", "answer");
    [title, text].forEach((words, index) => dialog.children[index].append(words));
    steadily(() => ask(dialog));
  }

  /** @param {HTMLInputElement} chooser */
  function send(chooser) {
    // The gateway would refuse it too, but only once all of it had been sent.
    const large = [...(chooser.files ?? [])].find((it) => it.size > Number(chooser.dataset.most));
    if (!large) return chooser.form?.requestSubmit();
    chooser.form?.reset();
    tell("Nothing was shared", `“${large.name}” is too large: a file may have up to ${chooser.dataset.mostSaid}.`);
  }

  /**
   * Shows the page that the gateway has sent, and gives it. It leaves for any other.
   * @param {Response} answer
   */
  async function show(answer) {
    const sent = new DOMParser().parseFromString(await answer.text(), "text/html");
    const next = sent.querySelector("main");
    if (!next) throw new Error("it is no page of the gateway's");
    if (next.dataset.page !== page) {
      if (answer.status >= 500 || answer.status === 429) throw new Error(answer.statusText);
      location.replace(answer.redirected ? answer.url : page);
      return new Promise(() => {});
    }
    localise(sent);
    document.title = sent.title;
    if (next.dataset.version !== main.dataset.version) steadily(() => morph(main, next));
    setLost(false);
    return sent;
  }

  /**
   * @param {HTMLFormElement} form
   * @param {HTMLElement | null} button
   */
  async function press(form, button) {
    const fields = new FormData(form, button), hasFile = form.enctype === "multipart/form-data";
    const body = hasFile ? fields : new URLSearchParams([...fields].map(([name, it]) => [name, String(it)]));
    const signal = hasFile ? null : AbortSignal.timeout(PRESS_WAIT);
    form.ariaBusy = "true";
    try {
      const answer = await fetch(form.getAttribute("action") ?? page, { method: "POST", body, signal });
      const dialog = (await show(answer)).querySelector("dialog");
      if (answer.ok || hasFile) form.reset();
      steadily(() => ask(dialog));
    } catch {
      if (hasFile) form.reset();
      tell("That was not confirmed", "The server did not answer, so it may not have been done. See what the page shows once it is connected.");
    }
    form.ariaBusy = null;
    poll.abort("again");
  }

  async function feelPulse() {
    // After a sleep, the request that is under way may be dead without having failed.
    if (Date.now() - lastTick > POLL_WAIT / 2) poll.abort("again");
    lastTick = Date.now();
    const answer = await fetch(pulse, { cache: "no-store", signal: AbortSignal.timeout(PULSE_WAIT) }).catch(() => null);
    if (!answer || answer.status >= 500) poll.abort("lost");
  }

  for (const name of ["pointermove", "pointerdown"]) {
    addEventListener(name, (event) => {
      if (!(event instanceof PointerEvent)) return;
      // A finger is nowhere between two taps, but the second of a double tap lands where the first did.
      const until = event.pointerType === "touch" ? Date.now() + 3 * SETTLE : Infinity;
      pointer = { x: event.clientX, y: event.clientY, until };
    }, true);
  }
  addEventListener("click", (event) => {
    const control = event.target instanceof Element ? event.target.closest(CONTROLS) : null;
    const isEarly = event.detail > 0 && control?.ariaDisabled;
    // The second tap of a double one may land on the page that the first has led to.
    const isLateTap = event.pointerType === "touch" && performance.now() < SETTLE;
    const isSecond = (event.detail > 1 || isLateTap) && control?.matches("button");
    if (control && (isEarly || isSecond)) {
      event.preventDefault();
      event.stopPropagation();
    } else if (control?.matches("[data-close]")) {
      event.preventDefault();
      steadily(() => ask(null));
    }
  }, true);
  // A key that is held down must not press the button that takes the focus next.
  addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
  addEventListener("submit", (event) => {
    const form = event.target;
    if (!(form instanceof HTMLFormElement) || form.method !== "post") return;
    event.preventDefault();
    if (!form.ariaBusy) press(form, event.submitter);
  });
  addEventListener("change", ({ target }) => {
    if (target instanceof HTMLInputElement && target.files?.length) send(target);
  });
  // A file that misses its place would otherwise replace the page, and so end a meeting.
  addEventListener("dragover", (event) => event.preventDefault());
  addEventListener("drop", (event) => {
    if (!event.dataTransfer?.files.length) return;
    event.preventDefault();
    const card = event.target instanceof Element ? event.target.closest("section") : null;
    const choosers = (card ?? main).querySelectorAll("input[type=file]");
    if (choosers.length !== 1 || !(choosers[0] instanceof HTMLInputElement)) return;
    if (choosers[0].form?.ariaBusy) return tell("That was not shared", "Another file is still on its way. Drop this one in once that is done.");
    choosers[0].files = event.dataTransfer.files;
    send(choosers[0]);
  });
  ask(document.querySelector("dialog"));
  setInterval(feelPulse, PULSE_EVERY);

  // No timer stands between two requests, so a tab in the background still holds a meeting open.
  (async () => {
    for (let isCurrent = true; ; ) {
      const own = (poll = new AbortController()), timer = setTimeout(() => own.abort("lost"), POLL_WAIT);
      const seen = isCurrent ? `${page.includes("?") ? "&" : "?"}seen=${main.dataset.version}` : "";
      try {
        await show(await fetch(page + seen, { cache: "no-store", signal: own.signal }));
        isCurrent = true;
      } catch {
        if (own.signal.reason !== "again") {
          isCurrent = false;
          setLost(true);
          await new Promise((resume) => setTimeout(resume, 1000));
        }
      }
      clearTimeout(timer);
    }
  })();
}

localise(document);
addEventListener("click", ({ target }) => {
  if (target instanceof Element && target.matches("[data-copy]")) copy(target);
});
const live = document.querySelector("main[data-page]");
if (live instanceof HTMLElement) follow(live);
