// Talks to the gateway that served this page.

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const session = { token: sessionStorage.getItem("loopline-token"), map: null, frame: "map" };

export function useToken(token) {
  session.token = token;
  sessionStorage.setItem("loopline-token", token);
}

/** Links and WebSockets cannot carry a header, so they take the token in the address. */
export function address(route, query = {}, withToken = false) {
  const url = new URL(route, document.baseURI);
  const all = { map: session.map, ...query, token: withToken ? session.token : null };
  for (const [key, value] of Object.entries(all)) if (value != null) url.searchParams.set(key, value);
  return url;
}

export async function request(route, query, method = "GET") {
  const headers = session.token ? { Authorization: `Bearer ${session.token}` } : {};
  const response = await fetch(address(route, query), { method, headers });
  if (!response.ok) throw new Refusal(response.status, (await response.json().catch(() => ({}))).detail);
  return response;
}

export const read = async (route, query) => (await request(route, query)).json();

export function streamPoses(onPose) {
  const url = address("v1/stream", {}, true);
  url.protocol = url.protocol.replace("http", "ws");
  const socket = new WebSocket(url);
  socket.onmessage = (event) => onPose(JSON.parse(event.data));
  return socket;
}

/** Points come as x, y, z and intensity. */
export const readRows = async (response) => new Float32Array(await response.arrayBuffer());

export const pause = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));
