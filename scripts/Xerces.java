import java.io.*;
import javax.xml.transform.sax.SAXSource;
import javax.xml.validation.*;
import org.apache.xerces.dom.DOMInputImpl;
import org.xml.sax.*;
import org.xml.sax.helpers.DefaultHandler;

/**
 * Xerces's side of xerces.py. Each line of standard input has a schema and its instances, with tabs between them.
 * Each error is printed as a file, a line and a message. An error in a schema is printed with the schema as its file.
 */
public class Xerces {
    static class Printer extends DefaultHandler {
        final String file;
        boolean failed;

        Printer(String file) { this.file = file; }

        void print(int line, Exception error) {
            failed = true;
            System.out.println(file + "\t" + line + "\t" + String.valueOf(error.getMessage()).replaceAll("\\s", " "));
        }

        @Override public void error(SAXParseException error) { print(error.getLineNumber(), error); }
    }

    /** Nothing is fetched: a remote schema is missing, and every DTD is empty. */
    static DOMInputImpl offline(String type, String namespace, String publicId, String systemId, String base) {
        if (!type.endsWith("XMLSchema")) return new DOMInputImpl(publicId, systemId, base, " ", null);
        boolean isRemote = systemId != null && systemId.trim().matches("(?is)(?!file:)([a-z]+:|//).*");
        return isRemote ? new DOMInputImpl(publicId, "file:///nonexistent/remote.xsd", base) : null;
    }

    public static void main(String[] arguments) throws IOException {
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = input.readLine()) != null; ) {
            String[] files = line.split("\t");
            SchemaFactory factory = new org.apache.xerces.jaxp.validation.XMLSchemaFactory();
            Printer ofSchema = new Printer(files[0]);
            factory.setErrorHandler(ofSchema);
            factory.setResourceResolver(Xerces::offline);
            try {
                Schema schema = factory.newSchema(new File(files[0]));
                for (int index = 1; index < files.length && !ofSchema.failed; index++) validate(schema, files[index]);
            } catch (SAXException | RuntimeException error) {
                ofSchema.print(0, error);
            }
        }
    }

    static void validate(Schema schema, String file) {
        Printer printer = new Printer(file);
        Validator validator = schema.newValidator();
        validator.setErrorHandler(printer);
        validator.setResourceResolver(Xerces::offline);
        try {
            validator.validate(new SAXSource(new InputSource(new File(file).toURI().toString())));
        } catch (SAXException | IOException error) {
            printer.print(0, error);
        }
    }
}
