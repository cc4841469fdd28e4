"use strict";

for (const chooser of document.querySelectorAll(".chooser")) {
  const show = () => {
    const choice = [...chooser.querySelectorAll("select")].map((select) => select.value).join(" ");
    const panels = [...chooser.querySelectorAll("[data-choice]")];
    for (const panel of panels) panel.hidden = panel.dataset.choice !== choice;
    const otherwise = chooser.querySelector("[data-otherwise]");
    if (otherwise) otherwise.hidden = panels.some((panel) => !panel.hidden);
  };
  chooser.addEventListener("change", show);
  show();
}

