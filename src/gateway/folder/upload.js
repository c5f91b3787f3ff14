// Sends each chosen or dropped file by PUT, shows the folder again, and says what became of each.
{
  const chooser = /** @type {HTMLInputElement} */ (document.querySelector("input[type=file]"));
  const state = /** @type {HTMLOutputElement} */ (document.querySelector("output"));
  const { folder = "", limit = "", most = "" } = chooser.dataset;
  const TOO_LARGE = `It is larger than ${most}.`, NOTE = `uploads to ${folder}`;
  /** @type {Record<number, string>} */
  const REASONS = {
    400: "Its name cannot be used here. It may not begin with a dot, or be very long.",
    401: "You are no longer signed in.",
    403: "You may not upload it here. The call may have ended.",
    409: "Something of that name is here already, unless the folder was just removed. Rename the file, and try again.",
    413: TOO_LARGE,
    507: "The folder is full.",
  };
  /** @type {File[]} */
  const waiting = [];

  /**
   * Gives the reason if it fails.
   * @param {File} file
   */
  const send = async (file) => {
    if (file.size > Number(limit)) return TOO_LARGE;
    const answer = await fetch(folder + encodeURIComponent(file.name), { method: "PUT", body: file }).catch(() => null);
    if (!answer) return "It is a folder, or the connection was lost.";
    return answer.ok ? null : REASONS[answer.status] ?? "The server could not take it. Try again later.";
  };

  /** @param {string[]} lines */
  const say = (lines) => state.replaceChildren(...lines.map((it) => Object.assign(document.createElement("div"), { textContent: it })));

  /** @param {File[]} files */
  const take = async (files) => {
    const isBusy = waiting.length > 0, lines = [];
    waiting.push(...files);
    chooser.value = "";
    if (isBusy) return;
    let isChanged = false;
    for (let file; (file = waiting[0]); waiting.shift()) {
      say([...lines, `Sending “${file.name}”…`]);
      const reason = await send(file);
      lines.push(reason ? `“${file.name}” was not uploaded. ${reason}` : `“${file.name}” was uploaded.`);
      isChanged ||= !reason;
    }
    say(lines);
    if (!isChanged) return;
    sessionStorage.setItem(NOTE, JSON.stringify(lines));
    location.reload();
  };

  chooser.closest("div")?.removeAttribute("hidden");
  chooser.addEventListener("change", () => take([...(chooser.files ?? [])]));
  addEventListener("dragover", (event) => event.preventDefault());
  addEventListener("drop", (event) => {
    if (!event.dataTransfer?.files.length) return;
    event.preventDefault();
    take([...event.dataTransfer.files]);
  });
  const earlier = sessionStorage.getItem(NOTE);
  if (earlier) {
    sessionStorage.removeItem(NOTE);
    say(JSON.parse(earlier));
    chooser.focus();
  }
}
