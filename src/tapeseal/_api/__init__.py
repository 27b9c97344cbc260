"""What ties the rooms together for a user: `use_cassette` and the `Tape` that it gives."""
