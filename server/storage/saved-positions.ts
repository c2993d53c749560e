/** A snapshot saves a database's filters in order of id. This knows where the journal stood as it saved each. */
export class SavedPositions {
  /** For each position at which it saved some filters, the last id. */
  private readonly ids: number[] = [];
  private readonly positions: number[] = [];

  note(id: number, position: number): void {
    if (this.positions.at(-1) !== position) this.positions.push(position);
    this.ids[this.positions.length - 1] = id;
  }

  /** The position at which the filter's head was saved, or 0 if it was created after the snapshot began. */
  of(id: number): number {
    let low = 0;
    for (let high = this.ids.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.ids[middle] < id) low = middle + 1;
      else high = middle;
    }
    return this.positions[low] ?? 0;
  }
}
