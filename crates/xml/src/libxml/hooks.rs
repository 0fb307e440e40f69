//! The process-wide hooks for errors and loads, and the session that they report to.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::{self, null_mut};
use std::sync::Once;

use super::handler::{Handled, Handler, ParseFailure};
use super::strings::{MASKED_FILE_SCHEME, bytes, mask, string, unmask};
use super::sys::{self, Opaque, ParserContext, Text};

/// The exit status of a process in which libxml2 ran out of memory.
pub const OUT_OF_MEMORY_EXIT: i32 = 71;

/// Finding an element's path takes time in proportion to its siblings, and later errors are only counted.
const MAX_LOCATED: usize = 1000;

thread_local! {
    static CURRENT: Cell<*mut LibxmlSession<'static>> = const { Cell::new(null_mut()) };
}

/// One call into libxml2.
pub struct LibxmlSession<'a> {
    pub handler: &'a mut dyn Handler,
    /// The context of the document itself, or null. Entities may get contexts of their own.
    pub top: *mut ParserContext,
    pub failure: Option<ParseFailure>,
    /// The errors against the DTD, after each of which the parse goes on.
    pub invalid: Vec<ParseFailure>,
    /// libxml2 looks an entity up right after its declaration, which is no use of it.
    pub just_declared: bool,
}

impl<'a> LibxmlSession<'a> {
    pub fn new(handler: &'a mut dyn Handler) -> Self {
        static HOOKED: Once = Once::new();
        // SAFETY: the hooks have the signatures that libxml2 declares, and live for ever.
        HOOKED.call_once(|| unsafe {
            sys::xmlInitParser();
            sys::xmlSetExternalEntityLoader(load);
        });
        Self { handler, top: null_mut(), failure: None, invalid: Vec::new(), just_declared: false }
    }

    /// Makes this the session that callbacks reach while `call` runs.
    pub fn run<T>(&mut self, call: impl FnOnce() -> T) -> T {
        // SAFETY: as in `new`. These two hooks belong to the thread.
        unsafe {
            sys::xmlSetStructuredErrorFunc(null_mut(), report);
            sys::xmlParserInputBufferCreateFilenameDefault(open_nothing);
        }
        let outer = CURRENT.replace(ptr::from_mut(self).cast());
        let result = call();
        CURRENT.set(outer);
        result
    }

    /// Records the first failure, at the place that the parser has reached in the document.
    pub fn fail(&mut self, message: String) {
        let position = self.document_input().map(|input| (input.line as u32, input.column as u32));
        self.failure.get_or_insert(ParseFailure { message, position, ..ParseFailure::default() });
    }

    pub fn document_input(&self) -> Option<&sys::ParserInput> {
        // SAFETY: `top` is null or outlives the session, and its first `input_count` inputs are live.
        unsafe { self.top.as_ref().filter(|top| top.input_count > 0).and_then(|top| (*top.inputs).as_ref()) }
    }
}

/// Runs `action` on the current session, unless that has failed. Callbacks that `action` itself
/// causes, as parsing a catalog does, cannot reach this session.
pub fn with_session<T>(action: impl FnOnce(&mut LibxmlSession) -> Handled<T>) -> Option<T> {
    let current = CURRENT.replace(null_mut());
    // SAFETY: `LibxmlSession::run` keeps the pointer valid, and taking it out of `CURRENT` makes this the only reference.
    let session = unsafe { current.as_mut() }.filter(|session| session.failure.is_none());
    let result = session.and_then(|session| action(session).map_err(|message| session.fail(message)).ok());
    CURRENT.set(current);
    result
}

/// A length as libxml2 takes it.
pub fn length(bytes: &[u8]) -> Handled<c_int> {
    c_int::try_from(bytes.len()).map_err(|_| "libxml2 cannot read 2 GiB or more".to_owned())
}

/// Ends the process if an allocation failed, since libxml2 may go on with half-built structures.
pub fn allocated<T>(pointer: *mut T) -> *mut T {
    if pointer.is_null() {
        std::process::exit(OUT_OF_MEMORY_EXIT);
    }
    pointer
}

/// A copy of `bytes` that libxml2 owns.
fn input_buffer(bytes: &[u8]) -> Handled<Opaque> {
    let length = length(bytes)?;
    let start = if bytes.is_empty() { c"".as_ptr() } else { bytes.as_ptr().cast() };
    // SAFETY: `length` bytes are readable at `start`.
    Ok(allocated(unsafe { sys::xmlParserInputBufferCreateMem(start, length, sys::ENCODING_NONE) }))
}

/// Replaces libxml2's own opening of files and URLs, should anything get past [`load`].
extern "C" fn open_nothing(_location: Text, _encoding: c_int) -> Opaque {
    null_mut()
}

unsafe extern "C" fn load(url: Text, public_id: Text, context: *mut ParserContext) -> *mut sys::ParserInput {
    // SAFETY: libxml2 passes C strings or null.
    let (url, public_id) = unsafe { (string(url).unwrap_or_default(), string(public_id)) };
    let loaded = with_session(|session| {
        let resource = session.handler.load(&unmask(&url), public_id.as_deref())?;
        Ok((input_buffer(&resource.bytes)?, mask(&resource.url)))
    });
    let Some((buffer, url)) = loaded else {
        return null_mut();
    };
    // SAFETY: the context is live. The new input takes the buffer, and frees its filename with libxml2's allocator.
    unsafe {
        let input = allocated(sys::xmlNewIOInputStream(context, buffer, sys::ENCODING_NONE));
        (*input).filename = sys::xmlStrdup(url.as_ptr());
        input
    }
}

pub unsafe extern "C" fn report(_: Opaque, error: *const sys::ErrorReport) {
    // SAFETY: libxml2 passes an error that is valid during the call.
    let Some(error) = (unsafe { error.as_ref() }) else { return };
    if error.code == sys::ERR_NO_MEMORY {
        std::process::exit(OUT_OF_MEMORY_EXIT);
    }
    with_session(|session| {
        if !is_failure(error, session.handler.validates()) {
            return Ok(());
        }
        // SAFETY: an error's strings, and an input's filename, are C strings or null.
        let (message, file, document) = unsafe {
            let document = session.document_input().and_then(|input| string(input.filename));
            (string(error.message).unwrap_or_default(), string(error.file), document)
        };
        session.fail(message.trim().replace('\n', " ").replace(MASKED_FILE_SCHEME, "file:"));
        if let Some(failure) = &mut session.failure {
            failure.within =
                file.filter(|file| Some(file) != document.as_ref()).map(|file| (unmask(&file), error.line as u32));
            if error.domain == sys::FROM_VALIDATION && session.invalid.len() < MAX_LOCATED {
                // SAFETY: the node is null, or belongs to the document being validated.
                failure.element = unsafe { element_path(error.node) };
            }
        }
        if error.domain == sys::FROM_VALIDATION && error.level < sys::LEVEL_FATAL {
            session.invalid.extend(session.failure.take());
        }
        Ok(())
    });
}

/// libxml2 carries on after some errors that must fail a document, and reports others that need not.
fn is_failure(error: &sys::ErrorReport, validates: bool) -> bool {
    match (error.domain, error.code) {
        // It forgets the prefixes in scope when it enters an external entity, so handlers resolve them.
        (_, sys::NS_ERR_UNDEFINED_NAMESPACE) => false,
        // A system identifier may hold spaces and accents, which libxml2 reports but lets pass.
        (_, sys::ERR_INVALID_URI) => error.level == sys::LEVEL_FATAL,
        (domain, _) if validates && domain != sys::FROM_NAMESPACE => error.level >= sys::LEVEL_ERROR,
        // A declaration that straddles parameter entities is invalid, but well-formed.
        (_, sys::ERR_ENTITY_BOUNDARY) => false,
        (_, sys::NS_ERR_FIRST..=sys::NS_ERR_LAST) | (sys::FROM_XPATH | sys::FROM_IO | sys::FROM_I18N, _) => {
            error.level >= sys::LEVEL_ERROR
        }
        _ => error.level == sys::LEVEL_FATAL,
    }
}

/// The index of an element among its parent's elements, at each level. It is empty for one that is not yet
/// in its document, as while an entity is parsed below a root of libxml2's making.
///
/// # Safety
/// `node` is null or in a live tree.
pub unsafe fn element_path(mut node: *mut sys::LibxmlNode) -> Vec<usize> {
    let mut path = Vec::new();
    // SAFETY: the parents and siblings of a live node are live, and every kind of node starts alike.
    unsafe {
        while !node.is_null() && !matches!(bytes((*node).name), b"pseudoroot" | b"#root") {
            match (*node).kind {
                sys::DOCUMENT_NODE => return path.into_iter().rev().collect(),
                sys::ELEMENT_NODE => {
                    let previous = |&node: &*mut sys::LibxmlNode| {
                        Some(sys::xmlPreviousElementSibling(node)).filter(|n| !n.is_null())
                    };
                    path.push(std::iter::successors(previous(&node), previous).count());
                }
                _ => {}
            }
            node = (*node).parent;
        }
    }
    Vec::new()
}
