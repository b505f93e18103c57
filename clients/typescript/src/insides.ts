/** Names a client's method that only this package calls. Its ES and CommonJS builds share the symbol. */
export const INSIDES: unique symbol = Symbol.for("spdstream-client.insides");
