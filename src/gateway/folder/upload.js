// Sends each chosen file by PUT, and then shows the folder again.
const chooser = document.querySelector("input"), state = document.querySelector("output");
chooser.onchange = async () => {
  const faults = [];
  for (const file of chooser.files) {
    state.textContent = `Sending ${file.name}…`;
    const url = chooser.dataset.folder + encodeURIComponent(file.name);
    const answer = await fetch(url, { method: "PUT", body: file }).catch(() => null);
    if (!answer?.ok) faults.push(`${file.name}: ${answer ? await answer.text() : "the upload was cut."}`);
  }
  chooser.value = "";
  state.textContent = faults.join(" ");
  if (!faults.length) location.reload();
};
