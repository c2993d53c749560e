/** Free resident memory is kept for reuse up to the larger of these: so many bytes, or a share of what is in use. */
export const SPARE_BYTES = 4 * 2 ** 20;
const SPARE_SHARE = 1 / 8;
/** More than that is kept for this long, since a filter that has just rotated will want it again. */
const PATIENCE_MS = 10_000;
/** Giving memory back takes a full collection, whose pause is longest on a busy server, so that waits for a lull or for more. */
const BUSY_PATIENCE_MS = 30_000;
/** It is kept for longer once this share has been used again, since a filter that is refilling would only fault it back in. */
const REFILLED_SHARE = 1 / 8;
const REFILL_PATIENCE_MS = 40_000;

/** Decides when free memory has been kept for long enough, and is to go back to the system. */
export class WasteTimer {
  private wastefulSince = Number.POSITIVE_INFINITY;
  /** The most waste since then. */
  private mostWaste = 0;
  private ranOut = false;

  /** Once this is true, it stays so until there is little waste, so that one collection takes all the slabs that are emptied. */
  isDue(now: number, wasteBytes: number, liveBytes: number, isBusy: boolean): boolean {
    if (wasteBytes <= Math.max(SPARE_BYTES, liveBytes * SPARE_SHARE)) {
      this.wastefulSince = Number.POSITIVE_INFINITY;
      this.mostWaste = 0;
      this.ranOut = false;
      return false;
    }
    this.wastefulSince = Math.min(this.wastefulSince, now);
    this.mostWaste = Math.max(this.mostWaste, wasteBytes);
    const isRefilling = wasteBytes < this.mostWaste * (1 - REFILLED_SHARE);
    const patience = isRefilling ? REFILL_PATIENCE_MS : isBusy ? BUSY_PATIENCE_MS : PATIENCE_MS;
    this.ranOut ||= now - this.wastefulSince >= patience;
    return this.ranOut;
  }
}
