const REDRAW_MS = 200;
const LOG_MS = 10_000;
const CLEAR = '\r\x1b[K';

/** On a terminal it keeps a line of standard error up to date. Elsewhere it adds a line now and then. */
export class StatusLine {
  private timer: NodeJS.Timeout | undefined;

  show(describe: () => string): void {
    this.hide();
    const { isTTY, columns } = process.stderr;
    // A line that wraps cannot be cleared.
    const draw = (): boolean =>
      process.stderr.write(isTTY ? CLEAR + describe().slice(0, (columns || 80) - 1) : `${describe()}\n`);
    this.timer = setInterval(draw, isTTY ? REDRAW_MS : LOG_MS);
    if (isTTY) draw();
  }

  say(...lines: string[]): void {
    process.stderr.write((process.stderr.isTTY ? CLEAR : '') + lines.map((line) => `${line}\n`).join(''));
  }

  hide(): void {
    clearInterval(this.timer);
    this.say();
  }
}
