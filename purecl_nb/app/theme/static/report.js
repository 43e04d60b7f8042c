// The figures of a cell tagged "slider" become the frames of one, and a tap enlarges a figure.
document.addEventListener("DOMContentLoaded", () => {
  for (const output of document.querySelectorAll(".tag_slider .cell_output")) {
    const frames = [...output.querySelectorAll("img")];
    const input = document.createElement("input");
    Object.assign(input, { type: "range", max: frames.length - 1, value: 0 });
    input.setAttribute("aria-label", "Choose the figure");
    input.oninput = () => frames.forEach((x, i) => (x.hidden = i != input.value));
    input.oninput();
    output.classList.add("slider");
    output.append(input);
  }
  for (const figure of document.querySelectorAll(".cell_output img")) {
    figure.onclick = () => figure.classList.toggle("enlarged");
  }
});
