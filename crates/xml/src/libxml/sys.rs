//! libxml2's C interface. Structures that are only read through a pointer declare just their leading fields.

#![allow(non_snake_case)]

use std::ffi::{c_char, c_int, c_long, c_uint, c_void};

pub type Text = *const c_char;
pub type Opaque = *mut c_void;

pub const PARSE_RECOVER: c_int = 1;
pub const PARSE_NOENT: c_int = 1 << 1;
pub const PARSE_DTDLOAD: c_int = 1 << 2;
pub const PARSE_DTDATTR: c_int = 1 << 3;
pub const PARSE_DTDVALID: c_int = 1 << 4;
pub const PARSE_NONET: c_int = 1 << 11;
pub const PARSE_HUGE: c_int = 1 << 19;

pub const ENCODING_NONE: c_int = 0;
pub const LEVEL_ERROR: c_int = 2;
pub const LEVEL_FATAL: c_int = 3;
pub const FROM_NAMESPACE: c_int = 3;
pub const FROM_IO: c_int = 8;
pub const FROM_XPATH: c_int = 12;
pub const FROM_VALIDATION: c_int = 23;
pub const FROM_I18N: c_int = 27;
pub const ERR_NO_MEMORY: c_int = 2;
pub const ERR_ENTITY_BOUNDARY: c_int = 90;
pub const ERR_INVALID_URI: c_int = 91;
pub const NS_ERR_FIRST: c_int = 200;
pub const NS_ERR_UNDEFINED_NAMESPACE: c_int = 201;
pub const NS_ERR_LAST: c_int = 205;

pub const ELEMENT_NODE: c_int = 1;
pub const TEXT_NODE: c_int = 3;
pub const INSTRUCTION_NODE: c_int = 7;
pub const COMMENT_NODE: c_int = 8;
pub const DOCUMENT_NODE: c_int = 9;
pub const XPATH_NODE_SET: c_int = 1;
pub const ENTITY_INTERNAL: c_int = 1;
pub const ENTITY_EXTERNAL: c_int = 2;
pub const PARTICLE_SEQUENCE: c_int = 3;
pub const PARTICLE_CHOICE: c_int = 4;
pub const ELEMENT_TYPE_EMPTY: c_int = 1;
pub const ELEMENT_TYPE_ELEMENT: c_int = 4;
pub const ATTRIBUTE_ID: c_int = 2;
pub const ATTRIBUTE_IDREF: c_int = 3;
pub const ATTRIBUTE_IDREFS: c_int = 4;
pub const ATTRIBUTE_ENTITY: c_int = 5;
pub const ATTRIBUTE_ENTITIES: c_int = 6;

#[repr(C)]
pub struct ParserContext {
    pub sax: *mut Sax,
    _user_data: Opaque,
    pub document: Opaque,
    pub well_formed: c_int,
    _replace_entities: c_int,
    _version_and_encoding: [Text; 2],
    _standalone_and_html: [c_int; 2],
    pub input: *mut ParserInput,
    pub input_count: c_int,
    _input_capacity: c_int,
    pub inputs: *mut *mut ParserInput,
}

#[repr(C)]
pub struct ParserInput {
    _buffer: Opaque,
    pub filename: Text,
    _directory_base_cursor_end: [Text; 4],
    _length: c_int,
    pub line: c_int,
    pub column: c_int,
}

#[repr(C)]
pub struct LibxmlNode {
    _private: Opaque,
    pub kind: c_int,
    pub name: Text,
    _children_and_last: [Opaque; 2],
    pub parent: *mut LibxmlNode,
    _next_previous_document: [Opaque; 3],
    _namespace_or_original: Opaque,
    pub content: Text,
}

/// As far as it is read, an entity is laid out like any node.
pub type Entity = LibxmlNode;

/// A part of a content model.
#[repr(C)]
pub struct Particle {
    pub kind: c_int,
    pub occurrence: c_int,
    pub name: Text,
    pub first: *const Particle,
    pub rest: *const Particle,
    _parent: Opaque,
    pub prefix: Text,
}

#[repr(C)]
pub struct Enumeration {
    pub next: *const Enumeration,
    pub name: Text,
}

#[repr(C)]
pub struct XPathObject {
    pub kind: c_int,
    pub nodes: *const NodeSet,
}

#[repr(C)]
pub struct NodeSet {
    pub count: c_int,
    _capacity: c_int,
    pub nodes: *const *mut LibxmlNode,
}

#[repr(C)]
pub struct ErrorReport {
    pub domain: c_int,
    pub code: c_int,
    pub message: Text,
    pub level: c_int,
    pub file: Text,
    pub line: c_int,
    _strings: [Text; 3],
    _number: c_int,
    _column: c_int,
    _context: Opaque,
    pub node: *mut LibxmlNode,
}

type Subset = unsafe extern "C" fn(*mut ParserContext, Text, Text, Text);
type GetEntity = unsafe extern "C" fn(*mut ParserContext, Text) -> *mut Entity;
type Characters = unsafe extern "C" fn(*mut ParserContext, Text, c_int);
type StartElement =
    unsafe extern "C" fn(*mut ParserContext, Text, Text, Text, c_int, *const [Text; 2], c_int, c_int, *const [Text; 5]);
type ErrorHook = unsafe extern "C" fn(Opaque, *const ErrorReport);

#[repr(C)]
pub struct Sax {
    pub internal_subset: Option<Subset>,
    _queries_and_resolve_entity: [Opaque; 4],
    pub get_entity: Option<GetEntity>,
    pub entity_decl: Option<unsafe extern "C" fn(*mut ParserContext, Text, c_int, Text, Text, Text)>,
    pub notation_decl: Option<Subset>,
    pub attribute_decl:
        Option<unsafe extern "C" fn(*mut ParserContext, Text, Text, c_int, c_int, Text, *mut Enumeration)>,
    pub element_decl: Option<unsafe extern "C" fn(*mut ParserContext, Text, c_int, *const Particle)>,
    pub unparsed_entity_decl: Option<unsafe extern "C" fn(*mut ParserContext, Text, Text, Text, Text)>,
    _locator_document_and_sax1_elements: [Opaque; 5],
    pub reference: Option<unsafe extern "C" fn(*mut ParserContext, Text)>,
    pub characters: Option<Characters>,
    pub ignorable_whitespace: Option<Characters>,
    pub processing_instruction: Option<unsafe extern "C" fn(*mut ParserContext, Text, Text)>,
    pub comment: Option<unsafe extern "C" fn(*mut ParserContext, Text)>,
    _unstructured_errors: [Opaque; 3],
    pub get_parameter_entity: Option<GetEntity>,
    pub cdata_block: Option<Characters>,
    pub external_subset: Option<Subset>,
    _initialized: c_uint,
    _private: Opaque,
    pub start_element: Option<StartElement>,
    pub end_element: Option<Subset>,
}

unsafe extern "C" {
    pub static xmlParserVersion: Text;

    pub fn xmlInitParser();
    pub fn xmlStrdup(text: Text) -> Text;
    pub fn xmlSetStructuredErrorFunc(data: Opaque, hook: ErrorHook);
    pub fn xmlSetExternalEntityLoader(hook: unsafe extern "C" fn(Text, Text, *mut ParserContext) -> *mut ParserInput);
    pub fn xmlParserInputBufferCreateFilenameDefault(hook: unsafe extern "C" fn(Text, c_int) -> Opaque) -> Opaque;
    pub fn xmlParserInputBufferCreateMem(bytes: Text, length: c_int, encoding: c_int) -> Opaque;
    pub fn xmlNewIOInputStream(context: *mut ParserContext, buffer: Opaque, encoding: c_int) -> *mut ParserInput;

    pub fn xmlNewParserCtxt() -> *mut ParserContext;
    pub fn xmlFreeParserCtxt(context: *mut ParserContext);

    pub fn xmlCtxtReadIO(
        context: *mut ParserContext,
        read: unsafe extern "C" fn(*mut c_void, *mut u8, c_int) -> c_int,
        close: Option<unsafe extern "C" fn(*mut c_void) -> c_int>,
        source: *mut c_void,
        url: Text,
        encoding: Text,
        options: c_int,
    ) -> Opaque;
    pub fn xmlCtxtReadMemory(
        context: *mut ParserContext,
        bytes: Text,
        length: c_int,
        url: Text,
        encoding: Text,
        options: c_int,
    ) -> Opaque;
    pub fn xmlReadMemory(bytes: Text, length: c_int, url: Text, encoding: Text, options: c_int) -> Opaque;
    pub fn xmlStopParser(context: *mut ParserContext);
    pub fn xmlByteConsumed(context: *mut ParserContext) -> c_long;
    pub fn xmlFreeDoc(document: Opaque);
    pub fn xmlFreeEnumeration(values: *mut Enumeration);
    pub fn xmlGetDocEntity(document: Opaque, name: Text) -> *mut Entity;
    pub fn xmlGetDtdEntity(document: Opaque, name: Text) -> *mut Entity;
    pub fn xmlPreviousElementSibling(node: *mut LibxmlNode) -> *mut LibxmlNode;

    pub fn xmlSAX2InternalSubset(context: *mut ParserContext, name: Text, public: Text, system: Text);
    pub fn xmlSAX2ExternalSubset(context: *mut ParserContext, name: Text, public: Text, system: Text);
    pub fn xmlSAX2EntityDecl(
        context: *mut ParserContext,
        name: Text,
        kind: c_int,
        public: Text,
        system: Text,
        value: Text,
    );
    pub fn xmlSAX2UnparsedEntityDecl(
        context: *mut ParserContext,
        name: Text,
        public: Text,
        system: Text,
        notation: Text,
    );
    pub fn xmlSAX2GetEntity(context: *mut ParserContext, name: Text) -> *mut Entity;
    pub fn xmlSAX2Reference(context: *mut ParserContext, name: Text);
    pub fn xmlSAX2GetParameterEntity(context: *mut ParserContext, name: Text) -> *mut Entity;

    pub fn xmlXPathNewContext(document: Opaque) -> Opaque;
    pub fn xmlXPathRegisterNs(context: Opaque, prefix: Text, namespace: Text) -> c_int;
    pub fn xmlXPathNodeEval(node: Opaque, expression: Text, context: Opaque) -> *mut XPathObject;
    pub fn xmlXPathFreeObject(object: *mut XPathObject);
    pub fn xmlXPathFreeContext(context: Opaque);
}
