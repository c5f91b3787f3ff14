// Asks for the page again. The gateway answers once it differs from the one that is shown.
(async () => {
  for (;;) {
    const shown = document.querySelector("main");
    try {
      const answer = await fetch("/.scaca/?seen=" + shown.dataset.version);
      if (answer.status === 401) return location.reload();
      if (!answer.ok) throw new Error(answer.statusText);
      const next = new DOMParser().parseFromString(await answer.text(), "text/html").querySelector("main");
      shown.classList.remove("stale");
      if (next.dataset.version !== shown.dataset.version) {
        shown.dataset.version = next.dataset.version;
        shown.replaceChildren(...next.children);
      }
    } catch {
      shown.classList.add("stale");
      await new Promise((resume) => setTimeout(resume, 2000));
    }
  }
})();
