// Requests to the server.

const RETRY_MS = 1000;

class Link {
  constructor() {
    this.token = new URLSearchParams(location.search).get("token");
  }

  // A restarted server has a new token. The tab that was opened with it passes it on to the older ones.
  share(memory) {
    memory.set("token", this.token);
    addEventListener("storage", () => {
      const token = memory.get("token", this.token);
      if (token === this.token) return;
      this.token = token;
      history.replaceState(null, "", `?token=${encodeURIComponent(token)}${location.hash}`);
    });
  }

  async ask(path, body = {}) {
    const response = await fetch(`${path}?token=${encodeURIComponent(this.token)}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(path === "labels" ? 10_000 : 120_000),
    }).catch(() => {
      throw new Error(
        "The server does not answer. If it has stopped, start it again, and open the address that it prints.",
      );
    });
    if (response.status === 403)
      throw new Error("The server has been restarted. Open the new address that it printed.");
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }
}
