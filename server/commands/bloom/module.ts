/** Programs look for RedisBloom in MODULE LIST, in HELLO or in INFO. */
import { map, type Reply } from '../../../protocol/reply.js';

/** The version is that of the release whose replies the BF commands give. */
const MODULE = { name: 'bf', ver: 20_612 };

export const MODULE_LIST: Reply = [map({ ...MODULE, path: '', args: [] })];
export const MODULE_INFO = `name=${MODULE.name},ver=${MODULE.ver},api=1,filters=0,usedby=[],using=[],options=[]`;
