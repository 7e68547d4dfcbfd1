"""The fields that make a log record an event which a program can pick out."""


def about(event: str, subject: str | None = None, sensor: str | None = None) -> dict[str, object]:
    """For a logging call's `extra`. `subject` is a tag, an endpoint or a file."""
    return {"event": event, "subject": subject, "sensor": sensor}
