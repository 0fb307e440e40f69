<?xml version="1.0" encoding="UTF-8"?>
<chapter xmlns:xi="http://www.w3.org/2001/XInclude">
  <title>Welcome</title>
  <xi:include href="safety.xml"/>
</chapter>
