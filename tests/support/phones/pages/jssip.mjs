// A phone on JsSIP. browser.rs works it through `phone`.
import JsSIP from "jssip";

const AUDIO_ONLY = { mediaConstraints: { audio: true, video: false } };

let agent;
let session;

globalThis.phone = {
  isRegistered: false,
  isInCall: false,

  register({ websocket, uri, password }) {
    agent = new JsSIP.UA({ sockets: [new JsSIP.WebSocketInterface(websocket)], uri, password });
    agent.on("registered", () => (this.isRegistered = true));
    agent.on("newRTCSession", (event) => {
      session = event.session;
      session.on("confirmed", () => (this.isInCall = true));
      session.on("ended", () => (this.isInCall = false));
      if (event.originator === "remote") session.answer(AUDIO_ONLY);
    });
    agent.start();
  },

  connection: () => session.connection,
  dial: (uri) => void agent.call(uri, AUDIO_ONLY),
  hold: () => session.hold(),
  resume: () => session.unhold(),
  hangUp: () => session.terminate(),
};
