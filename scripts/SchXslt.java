// Prints what SchXslt on Saxon finds in the files that standard input names: a path, a tab and a message on each line.
//
//     java -cp Saxon-HE.jar scripts/SchXslt.java path/to/xslt/2.0/pipeline-for-svrl.xsl SCHEMA < paths
//
// SCHEMA is Schematron, or a RELAX NG grammar in one XML file with rules inside it.

import java.io.BufferedReader;
import java.io.File;
import java.io.InputStreamReader;
import java.io.PrintWriter;
import java.nio.charset.StandardCharsets;
import net.sf.saxon.s9api.Processor;
import net.sf.saxon.s9api.SaxonApiException;
import net.sf.saxon.s9api.XPathSelector;
import net.sf.saxon.s9api.XQueryEvaluator;
import net.sf.saxon.s9api.XdmDestination;
import net.sf.saxon.s9api.XdmItem;
import net.sf.saxon.s9api.XdmNode;
import net.sf.saxon.s9api.XsltCompiler;
import net.sf.saxon.s9api.XsltExecutable;
import net.sf.saxon.s9api.XsltTransformer;

public class SchXslt {
    static final String RULES = "declare default element namespace 'http://purl.oclc.org/dsdl/schematron';"
        + "if (schema) then . else document { <schema queryBinding='xslt2'>{ //ns, //pattern }</schema> }";
    static final String MESSAGES = "(//*:failed-assert | //*:successful-report)"
        + "/normalize-space(string-join((*:text, *:diagnostic-reference), ' '))";

    public static void main(String[] arguments) throws Exception {
        Processor saxon = new Processor(false);
        XsltCompiler compiler = saxon.newXsltCompiler();
        XQueryEvaluator extract = saxon.newXQueryCompiler().compile(RULES).load();
        extract.setContextItem(read(saxon, arguments[1]));
        XsltExecutable pipeline = compiler.compile(read(saxon, arguments[0]).asSource());
        XsltExecutable rules = compiler.compile(transform(pipeline, (XdmNode) extract.evaluateSingle()).asSource());
        XPathSelector messages = saxon.newXPathCompiler().compile(MESSAGES).load();
        BufferedReader paths = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        try (PrintWriter out = new PrintWriter(System.out, false, StandardCharsets.UTF_8)) {
            for (String path; (path = paths.readLine()) != null; ) {
                try {
                    messages.setContextItem(transform(rules, read(saxon, path)));
                    for (XdmItem message : messages) {
                        out.println(path + "\t" + message.getStringValue());
                    }
                } catch (SaxonApiException error) {
                    out.println(path + "\tSaxon failed: " + error.getMessage().replaceAll("\\s+", " "));
                }
            }
        }
    }

    static XdmNode read(Processor saxon, String path) throws SaxonApiException {
        return saxon.newDocumentBuilder().build(new File(path));
    }

    static XdmNode transform(XsltExecutable stylesheet, XdmNode document) throws SaxonApiException {
        XsltTransformer transformer = stylesheet.load();
        XdmDestination result = new XdmDestination();
        if (document.getBaseURI() != null && document.getBaseURI().isAbsolute()) {
            result.setBaseURI(document.getBaseURI());
        }
        transformer.setInitialContextNode(document);
        transformer.setDestination(result);
        transformer.transform();
        return result.getXdmNode();
    }
}
