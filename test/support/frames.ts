import { FRAME_LIMITS } from '../../protocol/limits.js';
import { Frames, MAX_FRAMES } from '../../protocol/request.js';

/** Gives the reader's next request, or false if it has not all come. */
export function readOne(reader, frames = new Frames(), limits = FRAME_LIMITS) {
  return reader.read(frames, limits, 1) && frames.select(0);
}

/** Gives every whole request that the reader has, a batch at a time as a connection reads them. */
export function* readAll(reader, frames = new Frames(), limits = FRAME_LIMITS) {
  while (reader.read(frames, limits, MAX_FRAMES))
    for (let frame = 0; frame < frames.length; frame++) yield frames.select(frame);
}

export const bytesOfFrame = ({ bytes, frameStart, frameEnd }) => Buffer.from(bytes.subarray(frameStart, frameEnd));
