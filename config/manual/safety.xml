<note>Keep the fire exits clear.</note>
