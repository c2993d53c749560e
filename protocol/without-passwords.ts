/** For text that repeats what was typed: a URL may turn up wherever a flag was mistyped or left out. */
export function withoutPasswords(text: string): string {
  return (
    text
      .replace(/:\/\/.*@/gs, '://***@')
      // A URL that lacks its scheme, or that lost a slash when it was taken for a path.
      .replace(/(?<=^|[\s'"=])[^\s'"=:]*:(?!\/\/)\S*@/g, '***@')
      .replace(/(?<=[?&]password=)[^\s']+/gi, '***')
      // What is joined to a flag that does not exist may be anything, as in --password=X and -aX.
      .replace(/(?<=unknown option '(?:--[^=']*=|-[^-])).+(?=')/s, '***')
  );
}
