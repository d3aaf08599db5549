"""Check what users give: fields, JSON files, frames and labels, and what EM may learn."""
