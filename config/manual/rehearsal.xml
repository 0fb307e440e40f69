<?xml version="1.0" encoding="UTF-8"?>
<chapter>
  <title>Rehearsal</title>
  <para>Learn your lines first.</para>
</chapter>
