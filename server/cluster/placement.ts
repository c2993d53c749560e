/** Which node should own each slot group. Every node works this out for itself from the heartbeats. */

/** A node's id for each group, or null for none. */
export type Owners = readonly (string | null)[];

/**
 * Shares the groups evenly among `nodes`, moving as few as it can. Making any of the moves leaves the plan as it
 * was, so a node never loads a group only to find it meant for another.
 */
export function planOwners(nodes: readonly string[], owners: Owners): Owners {
  const share = Math.floor(owners.length / nodes.length);
  const byId = nodes.toSorted();
  const held = new Map<string | null, number>();
  for (const owner of owners) held.set(owner, (held.get(owner) ?? 0) + 1);
  const hasMore = new Set(byId.filter((node) => (held.get(node) ?? 0) > share));
  const withExtra = [...hasMore, ...byId.filter((node) => !hasMore.has(node))].slice(0, owners.length % nodes.length);
  const room = new Map(byId.map((node) => [node, share + Number(withExtra.includes(node))]));
  const takes = (node: string | null): boolean => {
    const left = room.get(node as string) ?? 0;
    if (left > 0) room.set(node as string, left - 1);
    return left > 0;
  };
  return owners.map((owner) => (takes(owner) ? owner : null)).map((kept) => kept ?? byId.find(takes) ?? null);
}

/** A group's standby is the node that the plan would give it to if its owner went. */
export function planStandbys(nodes: readonly string[], owners: Owners): Owners {
  const without = (gone: string): Owners =>
    planOwners(
      nodes.filter((node) => node !== gone),
      owners,
    );
  const plans = new Map([...new Set(owners)].map((owner) => [owner, owner === null ? null : without(owner)]));
  return owners.map((owner, group) => plans.get(owner)?.[group] ?? null);
}

/** Whether groups of these sizes fit, when each in turn from the largest goes where there is most room. */
export function fitsIn(sizes: readonly number[], rooms: readonly number[]): boolean {
  const left = [...rooms];
  return sizes
    .toSorted((a, b) => b - a)
    .every((bytes) => {
      const most = left.indexOf(Math.max(...left));
      left[most] -= bytes;
      return left[most] >= 0;
    });
}
