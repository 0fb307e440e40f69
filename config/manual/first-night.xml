<?xml version="1.0" encoding="UTF-8"?>
<chapter>
  <title>First night</title>
  <para>Be there an hour early.</para>
</chapter>
