(() => {
  const [play, time, clock, frames] = ["play", "time", "clock", "frames"].map((id) => document.getElementById(id));
  const { labels, views } = JSON.parse(frames.textContent);
  const targets = document.querySelectorAll(".frame");
  const last = labels.length - 1;
  let timer = null;

  function show(frame) {
    time.value = frame;
    clock.textContent = labels[frame];
    time.setAttribute("aria-valuetext", labels[frame]);
    targets.forEach((target, view) => {
      target.setAttribute(target.localName === "img" ? "src" : "d", views[view][frame]);
    });
  }

  function pause() {
    clearInterval(timer);
    timer = null;
    play.textContent = "Play";
  }

  function step() {
    show(Math.min(time.valueAsNumber + 1, last));
    if (time.valueAsNumber === last) pause();
  }

  play.disabled = last === 0;
  play.addEventListener("click", () => {
    if (timer !== null) return pause();
    if (time.valueAsNumber === last) show(0);
    play.textContent = "Pause";
    // About six seconds in all.
    timer = setInterval(step, Math.min(6000 / labels.length, 700));
  });
  time.addEventListener("input", () => {
    pause();
    show(time.valueAsNumber);
  });
})();
