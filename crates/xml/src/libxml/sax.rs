//! Parsing as a stream of events. libxml2 keeps the entities, and builds no other tree unless it validates.

use std::ffi::{CString, c_int, c_uint, c_void};
use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use super::declarations;
use super::handler::{AttributeType, Declaration, Handled, Handler, ParseFailure};
use super::hooks::{LibxmlSession, allocated, length, with_session};
use super::literals::escape_parameter_entities;
use super::strings::{bytes, items, mask, string, utf8};
use super::sys::{self, Entity, ParserContext, Text};
use super::tag::StartTag;

/// libxml2's own limits are lifted, because handlers enforce the configured ones. Nothing is ever
/// recovered: that option only leaves it to the session to say which errors end a parse.
const OPTIONS: c_int = sys::PARSE_RECOVER
    | sys::PARSE_NOENT
    | sys::PARSE_DTDLOAD
    | sys::PARSE_DTDATTR
    | sys::PARSE_NONET
    | sys::PARSE_HUGE;

/// libxml2 copies a document that it gets in one piece, so it gets a larger one in many.
const MAX_COPIED: usize = 4 << 20;

/// Parses a document that is not in UTF-16 or UTF-32. If the handler validates, gives the errors against the DTD.
pub fn parse(document: &[u8], url: &str, handler: &mut dyn Handler) -> Result<Vec<ParseFailure>, ParseFailure> {
    let document = &*escape_parameter_entities(document);
    let length = length(document)?;
    let url = mask(url);
    let (wants_content, validates) = (handler.wants_content(), handler.validates());
    let options = if validates { OPTIONS | sys::PARSE_DTDVALID } else { OPTIONS };
    let mut session = LibxmlSession::new(handler);
    // SAFETY: the context has its own table of callbacks, and is freed last. The document outlives the parse.
    unsafe {
        let context = allocated(sys::xmlNewParserCtxt());
        watch_entities(&mut *(*context).sax);
        if !validates {
            report_events(&mut *(*context).sax, wants_content);
        }
        lift_amplification_limit(context);
        session.top = context;
        let mut unread = document;
        let entities = session.run(|| match document.len() {
            ..=MAX_COPIED => {
                sys::xmlCtxtReadMemory(context, document.as_ptr().cast(), length, url.as_ptr(), null(), options)
            }
            _ => sys::xmlCtxtReadIO(context, read_next, None, (&raw mut unread).cast(), url.as_ptr(), null(), options),
        });
        if entities.is_null() {
            session.fail("it is not well-formed XML".to_owned());
        } else if (0..length.into()).contains(&sys::xmlByteConsumed(context)) && document.contains(&0) {
            // libxml2 takes a NUL for the end of the file.
            session.fail("there is a NUL character after the root element".to_owned());
        }
        sys::xmlFreeDoc(entities);
        sys::xmlFreeParserCtxt(context);
    }
    session.failure.map_or(Ok(session.invalid), Err)
}

/// # Safety
/// `unread` points to a live `&[u8]`, and `buffer` has room for `length` bytes.
unsafe extern "C" fn read_next(unread: *mut c_void, buffer: *mut u8, length: c_int) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        let unread = &mut *unread.cast::<&[u8]>();
        let (next, rest) = unread.split_at(unread.len().min(length.try_into().unwrap_or(0)));
        buffer.copy_from_nonoverlapping(next.as_ptr(), next.len());
        *unread = rest;
        next.len() as c_int
    }
}

/// From 2.12, libxml2 has a limit on entities that its options do not lift.
///
/// # Safety
/// `context` is live.
unsafe fn lift_amplification_limit(context: *mut ParserContext) {
    type Setter = unsafe extern "C" fn(*mut ParserContext, c_uint);
    // SAFETY: a function of that name has that signature, and a null pointer becomes `None`.
    static SETTER: LazyLock<Option<Setter>> = LazyLock::new(|| unsafe {
        std::mem::transmute(libc::dlsym(libc::RTLD_DEFAULT, c"xmlCtxtSetMaxAmplification".as_ptr()))
    });
    if let Some(set) = *SETTER {
        // SAFETY: the caller's promise.
        unsafe { set(context, c_uint::MAX) };
    }
}

fn watch_entities(sax: &mut sys::Sax) {
    sax.internal_subset = Some(internal_subset);
    sax.external_subset = Some(external_subset);
    sax.entity_decl = Some(entity_decl);
    sax.get_entity = Some(get_entity);
    sax.get_parameter_entity = Some(get_parameter_entity);
}

/// Takes the place of libxml2's own callbacks, which build a tree and validate it.
fn report_events(sax: &mut sys::Sax, wants_content: bool) {
    sax.unparsed_entity_decl = Some(unparsed_entity_decl);
    sax.notation_decl = Some(notation_decl);
    sax.element_decl = Some(element_decl);
    sax.attribute_decl = Some(attribute_decl);
    sax.start_element = Some(start_element);
    sax.end_element = Some(end_element);
    sax.reference = None;
    sax.characters = wants_content.then_some(characters);
    sax.ignorable_whitespace = sax.characters;
    sax.cdata_block = sax.characters;
    sax.comment = wants_content.then_some(comment);
    sax.processing_instruction = wants_content.then_some(instruction);
}

/// Stops the parser unless `action` succeeds.
///
/// # Safety
/// `context` is live, and in a callback after which libxml2 checks whether it was stopped.
unsafe fn goes_on(context: *mut ParserContext, action: impl FnOnce(&mut LibxmlSession) -> Handled) -> bool {
    let succeeded = with_session(action).is_some();
    if !succeeded {
        // SAFETY: the caller's promise. While the flag is set, libxml2 would look a refused entity up for itself.
        unsafe {
            (*context).well_formed = 0;
            sys::xmlStopParser(context);
        }
    }
    succeeded
}

fn tell(event: impl FnOnce(&mut dyn Handler)) {
    with_session(|session| {
        event(session.handler);
        Ok(())
    });
}

fn declare(declaration: impl Fn() -> Declaration) {
    tell(|handler| handler.declared(&declaration));
}

/// # Safety
/// `system_id` is null or a C string, which `call` gets in a form that libxml2 can resolve.
unsafe fn with_masked(system_id: Text, call: impl FnOnce(Text)) {
    // SAFETY: the caller's promise.
    let masked = unsafe { string(system_id) }.map(|id| mask(&id));
    call(masked.as_ref().map_or(null(), |id| id.as_ptr()));
}

/// The input that is being read, if it is a file other than the document.
///
/// # Safety
/// `context` is live, and stays at that input while the result is used.
unsafe fn external_entity<'a>(context: *mut ParserContext, session: &LibxmlSession) -> Option<&'a sys::ParserInput> {
    // SAFETY: the caller's promise.
    let input = unsafe { (*context).input.as_ref() }?;
    let is_document = session.document_input().is_some_and(|document| std::ptr::eq(document, input));
    (!is_document && !input.filename.is_null()).then_some(input)
}

fn position(input: Option<&sys::ParserInput>) -> (u32, u32) {
    input.map_or((1, 1), |input| (input.line as u32, input.column as u32))
}

// In the callbacks below, libxml2 passes a live context, and strings that are null or last through the call.

unsafe extern "C" fn internal_subset(context: *mut ParserContext, name: Text, public_id: Text, system_id: Text) {
    // SAFETY: a callback's arguments.
    unsafe {
        tell(|handler| handler.dtd_starts(&string(name).unwrap_or_default()));
        sys::xmlSAX2InternalSubset(context, name, public_id, system_id);
    }
}

unsafe extern "C" fn external_subset(context: *mut ParserContext, name: Text, public_id: Text, system_id: Text) {
    if !system_id.is_null() {
        tell(|handler| handler.external_subset_starts());
    }
    // SAFETY: a callback's arguments.
    unsafe { with_masked(system_id, |masked| sys::xmlSAX2ExternalSubset(context, name, public_id, masked)) };
    let survived = with_session(|session| {
        session.handler.dtd_ends();
        Ok(())
    });
    // SAFETY: a callback's arguments. After an error that the session let pass, libxml2 would skip every entity.
    unsafe { (*context).well_formed = survived.is_some().into() };
}

unsafe extern "C" fn entity_decl(
    context: *mut ParserContext,
    name: Text,
    kind: c_int,
    public_id: Text,
    system_id: Text,
    value: Text,
) {
    // SAFETY: a callback's arguments. The context's inputs are live, and the current one gets its own filename back.
    unsafe {
        // The text of a parameter entity has no URL, so libxml2 would have no base for a declaration in it.
        let mut urls = items((*context).inputs, (*context).input_count).iter().map(|&input| (*input).filename);
        let base = urls.rfind(|url| !url.is_null()).unwrap_or(null());
        let own = std::mem::replace(&mut (*(*context).input).filename, base);
        with_masked(system_id, |masked| sys::xmlSAX2EntityDecl(context, name, kind, public_id, masked, value));
        (*(*context).input).filename = own;
        declare(|| declarations::entity(&string(name).unwrap_or_default(), kind, string(value).as_deref()));
    }
    with_session(|session| {
        session.just_declared = !value.is_null();
        Ok(())
    });
}

unsafe extern "C" fn unparsed_entity_decl(
    context: *mut ParserContext,
    name: Text,
    public: Text,
    system: Text,
    kind: Text,
) {
    // SAFETY: a callback's arguments.
    unsafe {
        let [entity, system_id, notation] = [name, system, kind].map(|text| string(text).unwrap_or_default());
        tell(|handler| handler.unparsed_entity_declared(&entity, string(public).as_deref(), &system_id, &notation));
        declare(|| declarations::external(&entity, string(public).as_deref(), Some(&system_id), Some(&notation)));
        sys::xmlSAX2UnparsedEntityDecl(context, name, public, system, kind);
    }
}

unsafe extern "C" fn notation_decl(_: *mut ParserContext, name: Text, public_id: Text, system_id: Text) {
    // SAFETY: a callback's arguments.
    let [name, public_id, system_id] = [name, public_id, system_id].map(|text| unsafe { string(text) });
    let name = name.unwrap_or_default();
    with_session(|session| {
        public_id.as_ref().or(system_id.as_ref()).ok_or_else(|| format!("the notation `{name}` has no identifier"))?;
        session.handler.notation_declared(&name, public_id.as_deref(), system_id.as_deref());
        Ok(())
    });
    declare(|| declarations::external(&name, public_id.as_deref(), system_id.as_deref(), None));
}

unsafe extern "C" fn element_decl(_: *mut ParserContext, name: Text, kind: c_int, model: *const sys::Particle) {
    // SAFETY: a callback's arguments.
    declare(|| unsafe { declarations::element(name, kind, model) });
    if kind == sys::ELEMENT_TYPE_ELEMENT {
        // SAFETY: a callback's arguments.
        tell(|handler| handler.element_content_declared(&unsafe { string(name) }.unwrap_or_default()));
    }
}

unsafe extern "C" fn attribute_decl(
    _: *mut ParserContext,
    element: Text,
    name: Text,
    kind: c_int,
    presence: c_int,
    default: Text,
    values: *mut sys::Enumeration,
) {
    let declared = match kind {
        sys::ATTRIBUTE_ID => AttributeType::Id,
        sys::ATTRIBUTE_IDREF | sys::ATTRIBUTE_IDREFS => AttributeType::IdRefs,
        sys::ATTRIBUTE_ENTITY | sys::ATTRIBUTE_ENTITIES => AttributeType::Entities,
        _ => AttributeType::Other,
    };
    // SAFETY: a callback's arguments. The callback owns the list of values.
    unsafe {
        declare(|| declarations::attribute([element, name, default], kind, presence, values));
        let [element, name] = [element, name].map(|text| string(text).unwrap_or_default());
        tell(|handler| handler.attribute_declared(&element, &name, declared));
        sys::xmlFreeEnumeration(values);
    }
}

unsafe extern "C" fn get_entity(context: *mut ParserContext, name: Text) -> *mut Entity {
    // SAFETY: a callback's arguments. Entities live as long as the context's document.
    unsafe {
        let text_of = |name: &[u8]| {
            let (document, name) = ((*context).document, CString::new(name).ok()?);
            let entity = sys::xmlGetDocEntity(document, name.as_ptr()).as_ref();
            // With `standalone="yes"` that lookup skips the external subset, which may still use its own entities.
            // libxml2 itself refuses a use of them anywhere else.
            let entity = entity.or_else(|| sys::xmlGetDtdEntity(document, name.as_ptr()).as_ref());
            entity.map(|entity| bytes(entity.content).to_vec())
        };
        let allowed = goes_on(context, |session| match std::mem::take(&mut session.just_declared) {
            true => Ok(()),
            false => session.handler.entity_used(bytes(name), &text_of),
        });
        let entity = if allowed { sys::xmlSAX2GetEntity(context, name) } else { null_mut() };
        // An element that is declared EMPTY may not even hold an empty entity, so that one leaves a trace in the tree.
        let is_empty = entity.as_ref().is_some_and(|it| !it.content.is_null() && bytes(it.content).is_empty());
        if is_empty && with_session(|session| Ok(session.handler.validates())) == Some(true) {
            sys::xmlSAX2Reference(context, name);
        }
        entity
    }
}

unsafe extern "C" fn get_parameter_entity(context: *mut ParserContext, name: Text) -> *mut Entity {
    // SAFETY: as in `get_entity`.
    unsafe {
        let entity = sys::xmlSAX2GetParameterEntity(context, name);
        let allowed = goes_on(context, |session| match (std::mem::take(&mut session.just_declared), entity.as_ref()) {
            (false, Some(entity)) => session.handler.parameter_entity_used(bytes(name), bytes(entity.content)),
            (false, None) => {
                session.handler.parameter_entity_missing(&string(name).unwrap_or_default());
                Ok(())
            }
            (true, _) => Ok(()),
        });
        if allowed { entity } else { null_mut() }
    }
}

unsafe extern "C" fn start_element(
    context: *mut ParserContext,
    local: Text,
    prefix: Text,
    namespace: Text,
    declaration_count: c_int,
    declarations: *const [Text; 2],
    attribute_count: c_int,
    _defaulted: c_int,
    attributes: *const [Text; 5],
) {
    // SAFETY: a callback's arguments, with arrays as long as their counts say.
    unsafe {
        goes_on(context, |session| {
            let (document, entity) = (session.document_input(), external_entity(context, session));
            let tag = StartTag {
                prefix,
                local,
                namespace,
                declarations: items(declarations, declaration_count),
                attributes: items(attributes, attribute_count),
                entity_url: entity.map_or(null(), |entity| entity.filename),
                position: position(document),
                position_in_file: position(entity.or(document)),
            };
            session.handler.start_element(&tag)
        });
    }
}

unsafe extern "C" fn end_element(context: *mut ParserContext, _local: Text, _prefix: Text, _namespace: Text) {
    with_session(|session| {
        // SAFETY: a callback's arguments.
        let position = position(unsafe { external_entity(context, session) }.or(session.document_input()));
        session.handler.end_element(position);
        Ok(())
    });
}

unsafe extern "C" fn characters(_: *mut ParserContext, text: Text, length: c_int) {
    // SAFETY: a callback's arguments.
    let text = unsafe { items(text.cast::<u8>(), length) };
    with_session(|session| {
        session.handler.text(utf8(text).ok_or("Input is not proper UTF-8")?);
        Ok(())
    });
}

unsafe extern "C" fn comment(_: *mut ParserContext, text: Text) {
    // SAFETY: a callback's arguments.
    tell(|handler| handler.comment(&unsafe { string(text) }.unwrap_or_default()));
}

unsafe extern "C" fn instruction(_: *mut ParserContext, target: Text, data: Text) {
    // SAFETY: a callback's arguments.
    let [target, data] = [target, data].map(|text| unsafe { string(text) }.unwrap_or_default());
    tell(|handler| handler.instruction(&target, &data));
}
