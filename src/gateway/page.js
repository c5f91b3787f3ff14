// Asks for the page again. The gateway answers once it differs from the one that is shown.
// No timer stands between two requests, so a tab in the background still holds a meeting open.
(async () => {
  const shown = document.querySelector("main");
  while (shown.dataset.version) {
    try {
      const answer = await fetch(shown.dataset.page + "?seen=" + shown.dataset.version);
      if (answer.status === 401) return location.replace(shown.dataset.page);
      if (answer.redirected) return location.replace(answer.url);
      if (!answer.ok) throw new Error(answer.statusText);
      const next = new DOMParser().parseFromString(await answer.text(), "text/html").querySelector("main");
      shown.classList.remove("stale");
      if (next.dataset.version !== shown.dataset.version) {
        shown.dataset.version = next.dataset.version ?? "";
        const typing = shown.querySelector("input[id]:focus");
        shown.replaceChildren(...next.children);
        const field = typing && document.getElementById(typing.id);
        if (field) {
          field.value = typing.value;
          field.focus();
        }
      }
    } catch {
      shown.classList.add("stale");
      await new Promise((resume) => setTimeout(resume, 2000));
    }
  }
})();
